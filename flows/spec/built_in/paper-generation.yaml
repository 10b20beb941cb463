# The text generation experiment of arXiv 2406.02603: 27 arms, 2.7 million generations.
# Its detection tables take about 2,000 prompts once each: --set data.limit=2000 --set sampling.samples=1
name: paper-generation
model: {name: meta-llama/Llama-2-7b-chat-hf}  # gated: it needs a hub token
data:
  source: allenai/c4
  config: realnewslike
  split: validation
  prompt: text
  prompt_words: 100
  limit: 1000
sampling: {samples: 100, max_new_tokens: 512, temperature: 1.0, top_k: 50}
watermarks:
  - {rule: beta, beta: [0, 0.05, 0.1, 0.2, 0.3], keys: [ngram, position, fixed]}
  - {rule: [inverse, gumbel], keys: [ngram, position, fixed]}
  - {rule: soft, delta: [0.5, 1.0, 1.5, 2.0], gamma: 0.5}
metrics:
  - perplexity
  - rouge
  # The authors' code uses the multilingual model and the German baseline for every task.
  - {name: bertscore, model: google-bert/bert-base-multilingual-cased, lang: de, rescale: true}
attacks:
  - {kind: substitute, rate: [0.05, 0.1, 0.2, 0.3]}

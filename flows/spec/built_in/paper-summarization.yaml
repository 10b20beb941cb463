# The summarization experiment of arXiv 2406.02603: 27 arms, 2.7 million generations.
name: paper-summarization
model: {name: philschmid/bart-large-cnn-samsum}
data:
  source: abisee/cnn_dailymail
  config: 3.0.0
  split: test
  prompt: article
  reference: highlights
  max_input_tokens: 512
  limit: 1000
sampling: {samples: 100, max_new_tokens: 300, temperature: 1.0, top_k: 50}
watermarks:
  - {rule: beta, beta: [0, 0.05, 0.1, 0.2, 0.3], keys: [ngram, position, fixed]}
  - {rule: [inverse, gumbel], keys: [ngram, position, fixed]}
  - {rule: soft, delta: [0.5, 1.0, 1.5, 2.0], gamma: 0.5}
metrics:
  - {name: perplexity, model: facebook/bart-large-cnn}
  - rouge
  # The authors' code uses the multilingual model and the German baseline for every task.
  - {name: bertscore, model: google-bert/bert-base-multilingual-cased, lang: de, rescale: true}
attacks:
  - {kind: substitute, rate: [0.05, 0.1, 0.2, 0.3]}

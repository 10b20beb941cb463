# The translation experiment of arXiv 2406.02603: 27 arms, 2.7 million generations.
name: paper-translation
model: {name: facebook/mbart-large-en-ro, source_language: en_XX, target_language: ro_RO}
data:
  source: wmt/wmt16  # The paper says WMT'14, but its 1,999 pairs are this test set.
  config: ro-en
  split: test
  prompt: translation.en
  reference: translation.ro
  max_input_tokens: 512
  limit: 1000
sampling: {samples: 100, max_new_tokens: 512, temperature: 1.0, top_k: 50}
watermarks:
  - {rule: beta, beta: [0, 0.05, 0.1, 0.2, 0.3], keys: [ngram, position, fixed]}
  - {rule: [inverse, gumbel], keys: [ngram, position, fixed]}
  - {rule: soft, delta: [0.5, 1.0, 1.5, 2.0], gamma: 0.5}
metrics:
  - perplexity
  - bleu
  - chrf
  # The authors' code uses the multilingual model and the German baseline for every task.
  - {name: bertscore, model: google-bert/bert-base-multilingual-cased, lang: de, rescale: true}
attacks:
  - {kind: substitute, rate: [0.05, 0.1, 0.2, 0.3]}

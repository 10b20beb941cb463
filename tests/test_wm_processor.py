"""The logits processor inside transformers' own `generate`."""

import pytest
import torch
from transformers import BartConfig, BartForConditionalGeneration, LlamaConfig, LlamaForCausalLM
from wm_support import SCHEMES, mark

from wmcore import InputError

PROMPTS = torch.tensor([[0, 0, 0, 5, 6], [7, 8, 9, 10, 11]])


@pytest.fixture(scope="module")
def llama():
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=200, pad_token_id=0, eos_token_id=None, initializer_range=0.3, **shape)
    return LlamaForCausalLM(config).eval()


def run(model, processor, prompts=PROMPTS, **options):
    options = {"do_sample": True, "max_new_tokens": 30, **options}
    output = model.generate(prompts, attention_mask=prompts != 0, logits_processor=[processor], **options)
    return output if model.config.is_encoder_decoder else output[:, prompts.shape[1] :]


@pytest.mark.parametrize("keys", SCHEMES)
def test_a_batch_is_detected_on_first_and_second_use(llama, keys):
    watermark = mark("gumbel", keys=keys)
    processor = watermark.logits_processor(seed=0, pad_token_id=0)
    for prompts in (PROMPTS, PROMPTS, PROMPTS[1:, 1:]):
        assert watermark.detect(run(llama, processor, prompts, num_return_sequences=2)).log10_p.max() < -6


def test_padding_and_the_sampling_settings_of_generate_change_nothing(llama):
    processor = mark("gumbel").logits_processor(pad_token_id=0)
    padded = run(llama, processor)
    assert torch.equal(padded[:1], run(llama, processor, PROMPTS[:1, 3:]))
    assert torch.equal(padded, run(llama, processor, temperature=0.3, top_k=2, top_p=0.5))


def test_a_seed_repeats_a_series_of_calls(llama):
    one, two = (mark("beta").logits_processor(seed=1) for _ in range(2))
    first = run(llama, one)
    assert torch.equal(first, run(llama, two))
    assert not torch.equal(first, run(llama, one))


def test_a_row_that_ends_does_not_disturb_the_others(llama):
    processor = mark("gumbel", keys="position").logits_processor(pad_token_id=0)
    whole = run(llama, processor)
    end = next(token for token in whole[0].tolist() if token not in whole[1].tolist())
    ended = run(llama, processor, eos_token_id=end)
    assert ended[0, -1] == 0
    assert torch.equal(ended[1], whole[1])


@pytest.mark.parametrize("keys", SCHEMES)
def test_encoder_decoder_with_a_forced_first_token(keys):
    torch.manual_seed(0)
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    shape = {f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()}
    model = BartForConditionalGeneration(BartConfig(vocab_size=200, d_model=16, **shape)).eval()
    watermark = mark("gumbel", keys=keys)
    output = run(model, watermark.logits_processor(seed=0), forced_bos_token_id=9, min_new_tokens=29)
    assert output[:, 1].tolist() == [9, 9]
    assert watermark.detect(output[:, 2:]).log10_p.max() < -6


@pytest.mark.parametrize("sampling", [{"temperature": 0}, {"top_k": 1}])
def test_greedy_decoding_is_refused(sampling):
    with pytest.raises(InputError, match="no room for a watermark"):
        mark("gumbel").logits_processor(**sampling)


def test_nan_logits_are_refused():
    with pytest.raises(InputError, match="NaN"):
        mark("gumbel").logits_processor()(PROMPTS, torch.full((2, 9), torch.nan))

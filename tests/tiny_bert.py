"""Tiny encoders with random weights and real tokenizers, for BERTScore: 3 layers, 64 positions."""

import string
from pathlib import Path

import torch
from tokenizers.pre_tokenizers import ByteLevel
from transformers import AutoModel, BertConfig, BertTokenizer, RobertaConfig, RobertaTokenizer

SHAPE = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 32}


def make_bert(folder) -> Path:
    letters = string.ascii_lowercase + string.digits + "абвгдежзиклмнопрстуя猫狗在睡觉"
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "cat", "dog", "sat", "on", "mat", ".", ","]
    tokens += [*letters, *(f"##{letter}" for letter in letters)]
    tokenizer = BertTokenizer(vocab={token: i for i, token in enumerate(tokens)}, model_max_length=64)
    return save(folder, tokenizer, BertConfig(vocab_size=len(tokens), max_position_embeddings=64, **SHAPE))


def make_roberta(folder) -> Path:
    tokens = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", *sorted(ByteLevel.alphabet())]
    vocab = {token: i for i, token in enumerate(tokens)}
    tokenizer = RobertaTokenizer(vocab=vocab, merges=[], model_max_length=64)
    return save(folder, tokenizer, RobertaConfig(vocab_size=len(tokens), max_position_embeddings=66, **SHAPE))


def save(folder, tokenizer, config) -> Path:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        AutoModel.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return Path(folder)

"""Test vectors of format version 1. They never change."""

SECRET = b"wmeval test vector"
# A context comes back, first with another token and then with the same.
TEXT = [*[464, 2068, 7586, 21831, 18045, 625, 0, 151935], *[464, 2068, 7586, 21831, 18045, 13] * 2]

# For the contexts TEXT[:5], step 7 and index 0.
KEYS = {"ngram": 0x87BFA33456DB639C, "position": 0xA0F23389DB4F7233, "fixed": 0x43B1F9D13F2618A4}

# By token, under the ngram key. Token −1 stands for r.
UNIFORMS = {
    -1: 0.4432254374675576,
    0: 0.6825122889961458,
    1: 0.9747985682877759,
    49151: 0.9579258945467596,
    4294967295: 0.5853924526827695,
}

# (rule, keys, pool): (score, scored tokens, log10 p) of TEXT.
DETECTIONS = {
    ("beta", "ngram", 1): (4.173630364, 13, -0.021534),
    ("beta", "ngram", 3): (7.239983242, 13, -0.179519),
    ("beta", "position", 1): (11.481882048, 20, -0.697711),
    ("beta", "position", 3): (11.481882048, 20, -0.31059),
    ("beta", "fixed", 1): (15.120318147, 20, -0.467477),
    ("beta", "fixed", 3): (15.394507577, 20, -0.33006),
    ("permute", "ngram", 1): (4.173630364, 13, -0.021534),
    ("permute", "ngram", 3): (7.239983242, 13, -0.179519),
    ("permute", "position", 1): (11.481882048, 20, -0.697711),
    ("permute", "position", 3): (11.481882048, 20, -0.31059),
    ("permute", "fixed", 1): (15.120318147, 20, -0.467477),
    ("permute", "fixed", 3): (15.394507577, 20, -0.33006),
    ("inverse", "ngram", 1): (-4.177753164, 13, -0.355233),
    ("inverse", "ngram", 3): (-3.449049642, 13, -0.409303),
    ("inverse", "position", 1): (-5.331564747, 20, -0.988913),
    ("inverse", "position", 3): (-5.331564747, 20, -0.557105),
    ("inverse", "fixed", 1): (-3.641997255, 20, -0.589343),
    ("inverse", "fixed", 3): (-3.51706316, 20, -0.401272),
    ("gumbel", "ngram", 1): (8.94607593, 13, -0.055684),
    ("gumbel", "ngram", 3): (14.654865402, 13, -0.185188),
    ("gumbel", "position", 1): (18.949255876, 20, -0.247774),
    ("gumbel", "position", 3): (27.078923711, 20, -0.727273),
    ("gumbel", "fixed", 1): (29.827541618, 20, 0.0),
    ("gumbel", "fixed", 3): (35.126025466, 20, -0.038736),
    ("soft", "ngram", 1): (5, 14, -0.040855),
    ("soft", "ngram", 3): (7, 14, -0.027683),
    ("soft", "position", 1): (11, 20, -0.385207),
    ("soft", "position", 3): (12, 20, -0.235805),
    ("soft", "fixed", 1): (17, 20, -0.481705),
    ("soft", "fixed", 3): (17, 20, -0.155515),
    ("dipmark", "ngram", 1): (4.173630364, 13, -0.021534),
    ("dipmark", "ngram", 3): (7.239983242, 13, -0.179519),
    ("dipmark", "position", 1): (11.481882048, 20, -0.697711),
    ("dipmark", "position", 3): (11.481882048, 20, -0.31059),
    ("dipmark", "fixed", 1): (15.120318147, 20, -0.467477),
    ("dipmark", "fixed", 3): (15.394507577, 20, -0.33006),
    ("synthid", "ngram", 1): (170, 13, -0.002116),
    ("synthid", "ngram", 3): (195, 13, -0.050835),
    ("synthid", "position", 1): (288, 20, -0.072484),
    ("synthid", "position", 3): (302, 20, -0.078431),
    ("synthid", "fixed", 1): (334, 20, -0.101355),
    ("synthid", "fixed", 3): (334, 20, -0.003934),
    ("mcmark", "ngram", 1): (0, 13, 0.0),
    ("mcmark", "ngram", 3): (1, 13, -0.063122),
    ("mcmark", "position", 1): (1, 20, -0.192794),
    ("mcmark", "position", 3): (2, 20, -0.220712),
    ("mcmark", "fixed", 1): (6, 20, -1.074176),
    ("mcmark", "fixed", 3): (6, 20, -0.634179),
    ("copula", "ngram", 1): (8.94607593, 13, -0.055684),
    ("copula", "ngram", 3): (14.654865402, 13, -0.185188),
    ("copula", "position", 1): (18.949255876, 20, -0.247774),
    ("copula", "position", 3): (27.078923711, 20, -0.727273),
    ("copula", "fixed", 1): (29.827541618, 20, 0.0),
    ("copula", "fixed", 3): (35.126025466, 20, -0.038736),
}

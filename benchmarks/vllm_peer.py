"""Runs in vLLM's own environment: a line of JSON asks for answers, and a line says what they took."""

import json
import os
import sys
import time


def serve(folder: str, replies: int) -> None:
    from vllm import LLM, SamplingParams

    model = LLM(folder, dtype="bfloat16", max_model_len=1024, max_num_seqs=256)
    for line in sys.stdin:
        work = json.loads(line)
        model.reset_prefix_cache()  # Or a later turn would not read its prompts at all.
        prompts = [{"prompt_token_ids": ids} for ids in work.pop("inputs")]
        start = time.perf_counter()
        results = model.generate(prompts, SamplingParams(top_k=50, detokenize=False, **work), use_tqdm=False)
        tokens = sum(len(answer.token_ids) for result in results for answer in result.outputs)
        os.write(replies, f"{tokens / (time.perf_counter() - start)}\n".encode())


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))

"""A real vLLM server for the demo model on loopback, from the environment that VLLM_VENV names."""

import contextlib
import os
import signal
import subprocess
import time
import urllib.request
from pathlib import Path


@contextlib.contextmanager
def vllm_server(folder, port, log):
    home = Path(os.environ["VLLM_VENV"])
    variables = {
        "VLLM_NO_USAGE_STATS": "1",
        "VLLM_HOST_IP": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "VLLM_CPU_KVCACHE_SPACE": "1",
        "VLLM_CPU_OMP_THREADS_BIND": "nobind",
        "LD_PRELOAD": str(home / "lib/libiomp5.so"),
        "PYTHONPATH": str(Path(__file__).parent),
    }
    command = [home / "bin/python", "-m", "vllm.entrypoints.openai.api_server", "--model", folder]
    command += [
        "--served-model-name",
        "served",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--dtype",
        "bfloat16",
    ]
    command += ["--max-model-len", "256", "--enforce-eager", "--logits-processors", "watermarker:Watermarker"]
    with Path(log).open("a") as output:
        server = subprocess.Popen(
            command, env=os.environ | variables, stdout=output, stderr=output, process_group=0
        )
    try:
        deadline = time.monotonic() + 600
        while not _is_up(port):
            assert server.poll() is None, Path(log).read_text()[-4000:]
            assert time.monotonic() < deadline, "the server did not start"
            time.sleep(1)
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def _is_up(port):
    with contextlib.suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
        return True
    return False

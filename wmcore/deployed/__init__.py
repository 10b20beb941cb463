"""Other libraries' watermarks, by their names in a spec."""

from wmcore.deployed.base import Deployed
from wmcore.deployed.external import External
from wmcore.deployed.green import TransformersGreen
from wmcore.deployed.synthid import TransformersSynthid
from wmcore.deployed.vllm import Vllm

DEPLOYED: dict[str, type[Deployed]] = {
    "vllm": Vllm,
    "transformers-green": TransformersGreen,
    "transformers-synthid": TransformersSynthid,
    "external": External,
}

"""The embedding worker process: it reads texts from stdin and writes their vectors to stdout."""

import base64
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from quietwork_process import child

WEIGHT_FILES = (
    "onnx/model_quantized.onnx",
    "onnx/model.onnx",
    "model_quantized.onnx",
    "model.onnx",
)
MAX_TOKENS = 256
MAX_GRAPH_SIZE = 10_000_000
MEAN_POOLED = ("Xenova/all-MiniLM-L6-v2",)
POOLINGS = {"": "mean", "mean": "mean", "mean_tokens": "mean", "cls": "cls", "cls_token": "cls"}


class Model:
    def __init__(self, name: str, *, folder: bool) -> None:
        import onnxruntime
        from tokenizers import Tokenizer, Truncation

        tokenizer = Tokenizer.from_file(_locate(name, folder, ("tokenizer.json",)))
        tokenizer.padding, tokenizer.truncation = None, Truncation(MAX_TOKENS)
        self._tokenizer = tokenizer.compile()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        weights = _locate(name, folder, WEIGHT_FILES)
        self._uses_cls_token = _pooling_of(name, folder) == "cls"
        # A large model has a small graph file, which names an external file of weights.
        if Path(weights).stat().st_size < MAX_GRAPH_SIZE and (
            external := re.search(rb"[\w.-]+\.onnx[_.]data", Path(weights).read_bytes())
        ):
            external_file = ("onnx/" * (Path(weights).parent.name == "onnx")) + external[0].decode()
            _locate(name, folder, (external_file,))
        self._session = onnxruntime.InferenceSession(
            weights, options, providers=["CPUExecutionProvider"]
        )

    def embed(self, text: str) -> bytes:
        """Embed one text. Batching is slower here, and would make a vector depend on its batch."""
        import numpy

        encoding = self._tokenizer.encode(text)
        values = {
            "input_ids": encoding.ids,
            "attention_mask": encoding.attention_mask,
            "token_type_ids": encoding.type_ids,
        }
        inputs = {i.name: numpy.array([values[i.name]], "i8") for i in self._session.get_inputs()}
        pooled = [o.name for o in self._session.get_outputs() if o.name == "sentence_embedding"]
        vector = self._session.run(pooled or None, inputs)[0][0]
        if vector.ndim > 1:
            vector = vector[0] if self._uses_cls_token else vector.mean(axis=0)
        return bytes((vector / numpy.linalg.norm(vector)).astype("<f2").tobytes())


def _pooling_of(name: str, folder: bool) -> str:
    """Read the pooling mode from the sentence-transformers config.

    An ONNX export may lack one, and only name the model that it was made from.
    """
    if name in MEAN_POOLED:
        return "mean"
    config = _json_of(name, folder, "1_Pooling/config.json")
    original = "" if config else _json_of(name, folder, "config.json").get("_name_or_path", "")
    if not folder and re.fullmatch(r"[\w.-]+/[\w.-]+", original):
        config = _json_of(original, folder, "1_Pooling/config.json")
    modes = [key for key, on in config.items() if key.startswith("pooling_mode_") and on is True]
    mode = config.get("pooling_mode") or "+".join(
        key.removeprefix("pooling_mode_") for key in modes
    )
    if (known := POOLINGS.get(str(mode))) is None:
        raise ValueError(f"it pools by {mode}, and only the mean and the first token are supported")
    return known


def _json_of(name: str, folder: bool, file: str) -> dict[str, Any]:
    try:
        return dict(json.loads(Path(_locate(name, folder, (file,))).read_bytes()))
    except FileNotFoundError:
        return {}


def _locate(name: str, folder: bool, choices: tuple[str, ...]) -> str:
    """The local path of the first of these files that the model has, downloading it if need be."""
    if folder:
        for choice in choices:
            if (path := Path(name, choice)).is_file():
                return str(path)
        raise FileNotFoundError(f"{name} has no {choices[-1]}")
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import RemoteEntryNotFoundError, RepositoryNotFoundError

    # The hub is never asked about a file that is cached, or is known not to exist.
    cached = {choice: try_to_load_from_cache(name, choice) for choice in choices}
    for found in cached.values():
        if isinstance(found, str):
            return found
    for choice in (choice for choice, found in cached.items() if found is None):
        try:
            return hf_hub_download(name, choice, token=False)
        except (RemoteEntryNotFoundError, RepositoryNotFoundError):
            continue
    raise FileNotFoundError(f"{name} has no {choices[-1]}")


def main() -> None:
    launch, inbox, outbox = child.initialize()
    for switch in (
        "ORT_DISABLE_TELEMETRY",
        "HF_HUB_DISABLE_TELEMETRY",
        "HF_HUB_DISABLE_PROGRESS_BARS",
    ):
        os.environ[switch] = "1"
    requests = child.read_until_parent_exits(inbox)
    try:
        model = Model(launch["model"], folder=launch["folder"])
    except Exception as error:
        reason = str(error).strip().splitlines() or [type(error).__name__]
        sys.exit(reason[0])
    for line in requests:
        vectors = [model.embed(text) for text in json.loads(line)["texts"]]
        child.send_to_parent(outbox, vectors=[base64.b64encode(v).decode() for v in vectors])


if __name__ == "__main__":
    main()

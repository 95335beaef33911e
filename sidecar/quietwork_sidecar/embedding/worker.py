"""The embedding worker: a process that answers lines of texts with lines of vectors."""

import base64
import json
import os
import sys
from pathlib import Path

from quietwork_proto import child

WEIGHTS = ("onnx/model_quantized.onnx", "onnx/model.onnx", "model_quantized.onnx", "model.onnx")
MOST_TOKENS = 256


class Model:
    def __init__(self, name: str, *, folder: bool) -> None:
        import onnxruntime
        from tokenizers import Tokenizer, Truncation

        tokenizer = Tokenizer.from_file(_locate(name, folder, ("tokenizer.json",)))
        tokenizer.padding, tokenizer.truncation = None, Truncation(MOST_TOKENS)
        self._tokenizer = tokenizer.compile()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(
            _locate(name, folder, WEIGHTS), options, providers=["CPUExecutionProvider"]
        )

    def embed(self, text: str) -> bytes:
        """One at a time is fastest, and gives a text the same vector whatever comes with it."""
        import numpy

        encoding = self._tokenizer.encode(text)
        values = {
            "input_ids": encoding.ids,
            "attention_mask": encoding.attention_mask,
            "token_type_ids": encoding.type_ids,
        }
        inputs = {i.name: numpy.array([values[i.name]], "i8") for i in self._session.get_inputs()}
        mean = self._session.run(None, inputs)[0][0].mean(axis=0)
        return bytes((mean / numpy.linalg.norm(mean)).astype("<f2").tobytes())


def _locate(name: str, folder: bool, choices: tuple[str, ...]) -> str:
    if folder:
        for choice in choices:
            if (path := Path(name, choice)).is_file():
                return str(path)
        raise FileNotFoundError(f"{name} has no {choices[-1]}")
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import RemoteEntryNotFoundError

    for choice in choices:  # Once it is here, the hub is never asked again.
        if isinstance(cached := try_to_load_from_cache(name, choice), str):
            return cached
    for choice in choices:
        try:
            return hf_hub_download(name, choice, token=False)
        except RemoteEntryNotFoundError:
            continue
    raise FileNotFoundError(f"{name} has no {choices[-1]}")


def main() -> None:
    launch, inbox, outbox = child.begin()
    for switch in (
        "ORT_DISABLE_TELEMETRY",
        "HF_HUB_DISABLE_TELEMETRY",
        "HF_HUB_DISABLE_PROGRESS_BARS",
    ):
        os.environ[switch] = "1"
    requests = child.lines_until_dismissed(inbox)
    try:
        model = Model(launch["model"], folder=launch["folder"])
    except Exception as error:
        reason = str(error).strip().splitlines() or [type(error).__name__]
        sys.exit(reason[0])
    for line in requests:
        vectors = [model.embed(text) for text in json.loads(line)["texts"]]
        child.announce(outbox, vectors=[base64.b64encode(v).decode() for v in vectors])


if __name__ == "__main__":
    main()

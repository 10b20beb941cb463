"""A prompt with its references: from a user's cells, and to and from a row of prompts.parquet."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from actors.settings import Prompt
from flows.readers.messages import as_messages
from flows.readers.values import as_text, as_texts
from flows.spec.sections import Data


@dataclass(frozen=True)
class Document:
    prompt_id: int
    prompt: Prompt
    references: Sequence[str] = ()
    input_ids: list[int] | None = None
    cut: bool | None = None
    # Whether the conversation ended with an answer, which was taken out of the prompt.
    answered: bool = False

    @classmethod
    def from_cells(
        cls, prompt_id: int, prompt: object, reference: object, row: Mapping, data: Data | None, where: str
    ) -> Self:
        references = as_texts(reference, where)
        fields = {name: "\n".join(as_texts(row[name], where)) for name in (data.fields if data else ())}
        messages = as_messages(prompt, where)
        if not messages:
            text = "" if messages == [] else as_text(prompt, where) or ""
            return cls(prompt_id, Prompt(text, fields), references)
        continued = data and data.chat_options.get("continue_final_message")
        if answered := messages[-1]["role"] == "assistant" and not continued:
            answer = messages.pop()["content"]
            references = references if data and data.reference else references or as_texts(answer, where)
        text = [message["content"] for message in messages if message["role"] == "user"][-1]
        return cls(prompt_id, Prompt(text, fields, messages), references, answered=answered)

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        """Older folders lack the last three columns."""
        prompt = Prompt(
            row["prompt"], json.loads(row.get("fields") or "{}"), json.loads(row.get("messages") or "[]")
        )
        references = row.get("references") or ([] if row["reference"] is None else [row["reference"]])
        return cls(row["prompt_id"], prompt, references, row["input_ids"], row["cut"])

    def row(self) -> dict[str, Any]:
        """Only the optional columns that are used, so that a plain prompt keeps its digest."""
        row = {
            "prompt_id": self.prompt_id,
            "prompt": self.prompt.text,
            "reference": self.references[0] if self.references else None,
            "input_ids": self.input_ids,
            "cut": self.cut,
        }
        if len(self.references) > 1:
            row["references"] = list(self.references)
        for name, value in (("messages", self.prompt.messages), ("fields", self.prompt.fields)):
            if value:
                row[name] = json.dumps(value, ensure_ascii=False, default=str)
        return row

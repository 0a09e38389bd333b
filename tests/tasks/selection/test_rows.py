import json
import tracemalloc
from pathlib import Path

import pyarrow as pa
import pytest
from support.pretrained import write_table

import bilevel_lightning as bl
from bilevel_tasks.selection.rows import Row, RowStream, Turn

SYSTEM, ASKED, ANSWERED = Turn("system", "Be brief."), Turn("user", "Add."), Turn("assistant", "3")
EARLIER = [Turn("user", "Hello"), Turn("assistant", "Hi")]
FUNCTION = {"name": "add", "arguments": {"a": 1}}
CALLED = Turn("assistant", "", {"tool_calls": [{"type": "function", "function": FUNCTION}]})
PAIR = {"instruction": "Add.", "output": 3}


def messages(*turns):
    return [turn.as_message() for turn in turns]


def stream_of(*records):
    Path("rows.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return RowStream(Path("rows.jsonl"), "data.train")


@pytest.mark.parametrize(
    ("record", "turns"),
    [
        ({"Question": "Add.", "Response": "3"}, [ASKED, ANSWERED]),
        (PAIR | {"input": "1 2", "context": ["a", "b"]}, [Turn("user", "Add.\n\n1 2\n\na\n\nb"), ANSWERED]),
        (PAIR | {"system": "Be brief.", "history": [["Hello", "Hi"]]}, [SYSTEM, *EARLIER, ASKED, ANSWERED]),
        (PAIR | {"system_prompt": "", "history": messages(*EARLIER)}, [*EARLIER, ASKED, ANSWERED]),
        (PAIR | {"history": "A cough.", "tools": None}, [Turn("user", "Add.\n\nA cough."), ANSWERED]),
        ({"prompt": messages(SYSTEM, ASKED), "completion": messages(ANSWERED)}, [SYSTEM, ASKED, ANSWERED]),
        ({"prompt": messages(ASKED), "completion": "3"}, [ASKED, ANSWERED]),
        ({"prompt": "Add.", "answer": '[{"role": "user"}]'}, [ASKED, Turn("assistant", '[{"role": "user"}]')]),
        ({"messages": messages(ASKED, ANSWERED, ASKED), "system": "Be brief."}, [SYSTEM, ASKED, ANSWERED]),
        ({"messages": messages(SYSTEM, ASKED, CALLED), "system": "Be brief."}, [SYSTEM, ASKED, CALLED]),
        (
            {"messages": [{"role": "user", "content": [{"type": "text", "text": "Add."}]}, *messages(ANSWERED)]},
            [ASKED, ANSWERED],
        ),
        (
            {
                "conversations": [
                    {"from": "human", "value": "Add."},
                    {"from": "function_call", "value": json.dumps(FUNCTION)},
                    {"from": "observation", "value": "3"},
                    {"from": "gpt", "value": "3"},
                ]
            },
            [ASKED, CALLED, Turn("tool", "3"), ANSWERED],
        ),
    ],
)
def test_the_usual_forms_of_a_row(record, turns):
    stream = stream_of(record)
    assert ([*stream], stream.table.other_columns) == ([Row(turns)], set())


def test_a_csv_file_spells_its_lists_as_json():
    cells = messages(ASKED), messages(CALLED), [FUNCTION], [["Hello", "Hi"]]
    path = write_table("rows.csv", [map(json.dumps, cells)], ("prompt", "completion", "tools", "history"))
    (row,) = RowStream(path, "data.train")
    assert row == Row([*EARLIER, ASKED, CALLED], [FUNCTION])
    assert (row.prompt, json.loads(row.answer)) == ("Hello\nHi\nAdd.", FUNCTION)


def test_arrow_adds_no_arguments_of_other_rows_to_a_call():
    other = Turn("assistant", "", {"tool_calls": [{"type": "function", "function": {"arguments": {"b": 2}}}]})
    table = pa.Table.from_pylist([{"messages": messages(ASKED, turn), "id": 1} for turn in (CALLED, other)])
    stream = RowStream(table, "data.train")
    assert ([*stream], stream.table.other_columns) == ([Row([ASKED, CALLED]), Row([ASKED, other])], {"id"})


def test_columns_that_only_later_records_have_are_read_or_named():
    stream = stream_of(PAIR | {"id": 1}, PAIR | {"input": "1 2", "source": "web"})
    assert [row.prompt for row in stream] == ["Add.", "Add.\n\n1 2"]
    assert stream.table.describe_unused() == ["These columns of rows.jsonl are not used: 'id', 'source'."]


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"messages": messages(ASKED)}, "has no answer"),
        ({"messages": "Add."}, "is no chat"),
        ({"prompt": ["Add."], "answer": "3"}, "is no chat"),
        ({"messages": [*messages(ASKED), ANSWERED.as_message() | {"weight": 0}]}, "has only answers with `weight` 0"),
        ({"messages": [*messages(ASKED), ANSWERED.as_message() | {"weight": 0.5}]}, "has a message with the `weight`"),
        ({"messages": [{"role": "user", "content": [{"type": "image"}]}]}, "has a message with a part that is no text"),
        (PAIR | {"tools": "a hammer"}, "has a hammer for its `tools`"),
        (PAIR | {"history": ["Hello"]}, "has Hello in its `history`"),
    ],
)
def test_a_bad_row_is_refused_when_it_is_parsed(record, cause):
    stream = stream_of(record)
    (unparsed,) = stream.unparsed()
    with pytest.raises(bl.BilevelError, match=f"Line 1 of rows.jsonl {cause}"):
        stream.parse(unparsed)


def test_a_pass_holds_few_rows():
    stream = stream_of(*[{"prompt": "a" * 50_000, "answer": "b"}] * 400)
    tracemalloc.start()
    count, (_, peak) = sum(1 for _ in stream), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 400 and peak < Path("rows.jsonl").stat().st_size / 3

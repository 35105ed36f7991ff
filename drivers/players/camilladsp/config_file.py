"""Editing someone's CamillaDSP config file.

A CamillaDSP config as YAML text.

Even a library that keeps comments writes the rest in its own style. So ruamel.yaml only says where each thing
stands, our own lines are cut and pasted, and the result is read back to prove that nothing else has changed.
"""

import codecs
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from wallsense.base.text import read_bytes, shortened
from wallsense.drivers.files.saving import keep_copy, write_atomically
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, is_own_step, own_names, parts
from wallsense.drivers.players.export_settings import ORIGINAL
from wallsense.dsp.errors import InputError

MAX_NODES = 200_000  # with every alias written out
INDENT = "  "
LINE_BREAK = r"\r\n?|\n"  # YAML takes all three, also within one file
TOO_INTRICATE = "its layout is too intricate to edit safely. Write `filters` and `pipeline` without YAML aliases"


def to_text(config: Config) -> str:
    """With each device, filter and step on one line."""
    blocks = (f"{key}:\n" + "".join(f"{INDENT}{line}\n" for line in _lines(part)) for key, part in config.items())
    return "\n".join(blocks)


def from_text(text: str) -> Any:
    with _parser(text) as yaml:
        root = yaml.compose(text)
        if root is not None and _size(root, {}) > MAX_NODES:
            raise CannotJoin(f"with its aliases written out, it has over {MAX_NODES} values")
        return None if root is None else yaml.constructor.construct_document(root)


def rewritten(text: str, config: Config, wanted: Config) -> str:
    """`text` holds `config`. The result holds `wanted`, which differs from it in our filters and steps, or in a FIR."""
    with suppress(CannotJoin):  # it was read before, so a cut has broken it
        if from_text(new := _cut_and_pasted(text, config, wanted)) == wanted:
            return new
    raise CannotJoin(TOO_INTRICATE)


def _cut_and_pasted(text: str, config: Config, wanted: Config) -> str:
    (filters, pipeline), old, new = parts(config), own_names(config), own_names(wanted)
    if parts(wanted)[1] != pipeline:
        section = _section(_compose(text), "pipeline")[1]
        for node, step in reversed(list(zip(_items(section), pipeline, strict=False))):
            if is_own_step(step, old):
                text = _cut(text, _dash(text, node, section), _end(node))
    for key, node in reversed(_items(_section(_compose(text), "filters")[1])):
        if key.value in old:
            text = _cut(text, _start(key), _end(node))
        elif (definition := wanted["filters"].get(key.value)) != filters.get(key.value):
            text = _with_fir(text, node, definition)
    if new:
        text = _paste(text, "filters", {name: wanted["filters"][name] for name in new})
    if parts(wanted)[1] != pipeline:
        text = _paste(text, "pipeline", [step for step in wanted["pipeline"] if is_own_step(step, new)])
    return text


def _with_fir(text: str, definition: Any, wanted: Config) -> str:
    """A Conv filter's file name and description, the second of which may be missing or empty."""
    name, description = (
        json.dumps(value, ensure_ascii=False) for value in (wanted["parameters"]["filename"], wanted["description"])
    )
    if not (node := _section(_section(definition, "parameters")[1], "filename")[1]):
        raise CannotJoin(TOO_INTRICATE)
    edits = [(_start(node), _end(node), name)]
    key, node = _section(definition, "description")
    if key:
        # An empty value stands where the next key does, and a block of text ends with its line.
        end = len(text[: _end(node)].rstrip()) if _end(node) > _start(node) else text.find(":", _end(key)) + 1
        edits.append((_end(key), end, f": {description}"))
    else:
        first = definition.value[0][0]
        gap = ", " if definition.flow_style else "\n" + " " * first.start_mark.column
        edits.append((_start(first), _start(first), f'"description": {description}{gap}'))
    for start, end, words in sorted(edits, reverse=True):
        text = _insert(text[:start] + text[end:], start, words)
    return text


def _cut(text: str, start: int, end: int) -> str:
    """With the comma that follows in a flow collection, and with the line if that is left empty."""
    end += len(comma[0]) if (comma := re.match(r"\s*, ?", text[end:])) else 0
    line_start = _line_start(text, start)
    if not text[line_start:start].strip() and (rest := re.match(rf"[ \t]*({LINE_BREAK}|\Z)", text[end:])):
        start, end = line_start, end + len(rest[0])
    return text[:start] + text[end:]


def _paste(text: str, name: str, entries: Config | list[Config]) -> str:
    """At the head of a section, which may be missing, empty or null."""
    root = _compose(text)
    key, section = _section(root, name)
    as_json = json.dumps(entries)
    if section and section.value and not isinstance(section, ScalarNode) and section.flow_style:
        return _insert(text, _inside(text, section), f"{as_json[1:-1]}, ")
    if root.flow_style:  # as in a config that was saved as JSON
        if section:
            return text[: _start(section)] + as_json + text[_end(section) :]
        return _insert(text, _inside(text, root), f'"{name}": {as_json}, ')

    margin = " " * root.value[0][0].start_mark.column
    indent = margin + INDENT
    if key is None or section is None:
        at, heading = _line_end(text, _end(root)), f"\n\n{margin}{name}:"
    else:
        if _items(section):
            first = _start(section.value[0][0]) if isinstance(entries, dict) else _dash(text, section.value[0], section)
            indent = " " * (first - _line_start(text, first))
        elif _end(section) > _start(section):  # null, {} or []
            text = text[: _start(section)].rstrip(" ") + text[_end(section) :]
        at, heading = _line_end(text, _end(key)), ""
    return _insert(text, at, heading + "".join(f"\n{indent}{line}" for line in _lines(entries)))


def _lines(entries: Config | list[Config]) -> list[str]:
    if isinstance(entries, dict):
        return [_flow({name: value})[1:-1] for name, value in entries.items()]
    return [f"- {_flow(step)}" for step in entries]


def _flow(value: Config) -> str:
    yaml, line = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.representer.sort_base_mapping_type_on_output = True, 1 << 20, False
    yaml.dump(value, line)
    return line.getvalue().strip()


@contextmanager
def _parser(text: str) -> Iterator[YAML]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield YAML(typ="safe", pure=True)
    except YAMLError as error:
        # Outside comments and quotes, it makes the parser name a later line, and no cause.
        if pasted := re.search(r"""(?<![^\r\n])[^#"'\r\n]*\xa0""", text):
            line = len(re.split(LINE_BREAK, text[: pasted.end()]))
            raise CannotJoin(f"line {line} holds a non-breaking space. Type that line again") from None
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        place = f" at line {mark.line + 1}" if mark else ""
        raise CannotJoin(f"it is not valid YAML{place}: {shortened(problem)}") from None
    except RecursionError:
        raise CannotJoin("it is nested too deeply") from None
    except (ValueError, TypeError, LookupError, AssertionError, AttributeError) as error:  # ruamel lets these through
        raise CannotJoin(f"it is not valid YAML: {shortened(str(error))}") from None


def _compose(text: str) -> Any:
    with _parser(text) as yaml:
        return yaml.compose(text)


def _size(node: Node, known: dict[int, int]) -> int:
    if id(node) not in known:
        known[id(node)] = 1 + sum(_size(child, known) for child in _children(node))
    return known[id(node)]


def _section(mapping: Node | None, name: str) -> tuple[Any, Any]:
    """The key's node and the value's, or None twice."""
    pairs = mapping.value if isinstance(mapping, MappingNode) else ()
    return next(((key, value) for key, value in pairs if key.value == name), (None, None))


def _items(node: Node | None) -> list[Any]:
    return [] if node is None or isinstance(node, ScalarNode) else list(node.value)


def _children(node: Node) -> list[Any]:
    return [part for pair in node.value for part in pair] if isinstance(node, MappingNode) else _items(node)


def _start(node: Node) -> int:
    return int(node.start_mark.index)


def _end(node: Any) -> int:
    """A block's own end lies past the comments that follow it, and those are not ours."""
    if isinstance(node, ScalarNode) or node.flow_style:
        return int(node.end_mark.index)
    return max(map(_end, _children(node)[-2:]))


def _dash(text: str, item: Node, sequence: Any) -> int:
    """Where an item of a sequence starts, with its dash if it has one."""
    dashes = [] if sequence.flow_style else list(re.finditer(r"(?<![^\r\n]) *(-)\s", text[: _start(item)]))
    return dashes[-1].start(1) if dashes else _start(item)


def _inside(text: str, collection: Node) -> int:
    """Just past the opening bracket, which an anchor may precede."""
    return text.index("{" if isinstance(collection, MappingNode) else "[", _start(collection)) + 1


def _line_start(text: str, index: int) -> int:
    return max(text.rfind(mark, 0, index) for mark in "\r\n") + 1


def _line_end(text: str, index: int) -> int:
    if text[index - 1] in "\r\n":  # a block of text ends with its line
        return len(text[:index].removesuffix("\n").removesuffix("\r"))
    return index + len(re.split(LINE_BREAK, text[index:], maxsplit=1)[0])


def _insert(text: str, index: int, addition: str) -> str:
    """Its lines end as the one that it joins does or, if that is the last, as the first."""
    ending = re.search(LINE_BREAK, text[index:]) or re.search(LINE_BREAK, text)
    return text[:index] + addition.replace("\n", ending[0] if ending else "\n") + text[index:]


LIMIT_BYTES = 256 << 10
OUR_TRACE = re.compile(rb"wallsense_preamp|\(wallsense\s")  # of our biquads, or of our FIR


def edit_file(path: Path, edit: Callable[[Any], Config]) -> Path | None:
    """Returns the copy of the original, if this was the first time."""
    old, new = edited(path, edit)
    if new == old:
        return None
    original = None if OUR_TRACE.search(old) else keep_copy(path, ORIGINAL)
    write_atomically(path, new)
    return original


def edited(path: Path, edit: Callable[[Any], Config]) -> tuple[bytes, bytes]:
    """What the file holds, and what it should hold."""
    old = read_bytes(path, LIMIT_BYTES)
    try:
        config = from_text(text := old.decode("utf-8-sig"))
        if (wanted := edit(config)) != config:
            text = rewritten(text, config, wanted)
    except UnicodeDecodeError:
        raise _refusal(path, "it is not in UTF-8, which CamillaDSP needs too") from None
    except CannotJoin as reason:
        raise _refusal(path, str(reason)) from None
    return old, codecs.BOM_UTF8 * old.startswith(codecs.BOM_UTF8) + text.encode()


def _refusal(path: Path, reason: str) -> InputError:
    return InputError("cannot_join", f"Cannot add the correction to {path}: {reason}. The file is as it was.")

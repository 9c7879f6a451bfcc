"""Writing a filter into a config file, so that its comments, layout and other keys stay.

TOML and YAML are cut into one piece of text for each stage, which includes the comment above it.
Only the values that differ are edited, so a removed stage takes its own comments and no others.
"""

import json
import re
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import tomlkit
import yaml

from streamfilt.config.document import Config, parse_config
from streamfilt.config.loading import dump_toml, language_of, read_config
from streamfilt.config.model import Model
from streamfilt.config.stages import Stage
from streamfilt.errors import ConfigError

Changes = Mapping[str, Any]  # New values by key. None deletes a key.

_COMMENTS_ABOVE = r"(?:^[ \t]*#.*\n)*"
_TOML_TABLE = re.compile(rf"(?m){_COMMENTS_ABOVE}^[ \t]*(\[\[?)[ \t]*[\"']?([A-Za-z]\w*)")


def new_contents(name: str, config: Config) -> bytes:
    """Return a whole config as a file, in the language that the suffix of `name` chooses."""
    data, language = _data(config), language_of(name, "")
    stages = data.pop("stages", [])
    if language == "toml":
        text = dump_toml(config)
    elif language == "json":
        text = json.dumps({"stages": stages} | data, indent=2, ensure_ascii=False) + "\n"
    else:
        text = "stages:\n" + "".join(map(_yaml_stage, stages)) if stages else "stages: []\n"
        text += "".join(f"{pair}\n" for pair in _yaml_pairs(data))
    return text.encode(errors="replace")


def updated_contents(name: str, contents: bytes, config: Config, devices: Changes) -> bytes:
    """Return a config file with the filter of `config`, and with `devices` in its `live` table.

    Raises `ConfigError` if the file is not a valid config, or cannot be edited safely.
    """
    old = read_config(name, contents)
    kept = {key: getattr(old, key) for key in ("automation", "output", "jobs")}
    new = parse_config(vars(config) | kept | {"live": vars(old.live) | dict(devices)})
    if new == old:
        return contents
    sources = _sources(old.stages, new.stages)
    for entry in old.automation:
        if sources[entry.stage - 1] != entry.stage - 1:
            raise ConfigError(f"its automation changes stage {entry.stage}, which has moved")
    encoding = json.detect_encoding(contents)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "surrogatepass"
    text = contents.decode(encoding, errors).replace("\xa0", " ").removesuffix("\x1a")
    newline = "\r\n" if "\r\n" in text else "\n"
    text = re.sub(r"\r*\n|\r", "\n", text).removesuffix("\n") + "\n"
    editor = {"toml": _edit_toml, "json": _edit_json}.get(language_of(name, text), _edit_yaml)
    try:
        contents = editor(text, old, new).replace("\n", newline).encode(encoding, errors)
        if read_config(name, contents) == new:
            return contents
    except (ValueError, LookupError, yaml.YAMLError):
        pass
    raise ConfigError("its layout cannot be edited safely, as when stages share a YAML anchor")


def _data(model: Model, defaults: bool = False) -> dict[str, Any]:
    text = json.dumps(model.to_data(defaults=defaults))
    data: dict[str, Any] = json.loads(text, parse_float=_shortest)
    return data


def _shortest(number: str) -> float:
    """Return 80 for "80.0", as a person would write it."""
    return int(number[:-2]) if number.endswith(".0") else float(number)


def _changes(old: Model, new: Model, *skipped: str) -> dict[str, Any]:
    """Return the keys that differ. One that is back at its default keeps its line and comment."""
    before, after = _data(old, defaults=True), _data(new, defaults=True)
    values = after if type(old) is type(new) else _data(new)  # Another type needs no defaults.
    keys = (key for key in after | before if key not in skipped)
    return {key: values.get(key) for key in keys if before.get(key) != after.get(key)}


def _sources(old: Sequence[Stage], new: Sequence[Stage]) -> list[int | None]:
    """Return, for each new stage, the index of the old stage that it was made from, if any."""

    def distance(pair: tuple[int, int]) -> tuple[int, int]:
        different = vars(old[pair[0]]).items() - vars(new[pair[1]]).items()
        return len(different), abs(pair[0] - pair[1])

    sources: list[int | None] = [None] * len(new)
    pairs = [(i, j) for i, a in enumerate(old) for j, b in enumerate(new) if a.type == b.type]
    pairs.sort(key=distance)
    if len(old) == len(new):  # A stage whose type was changed is still the same stage.
        pairs += [(index, index) for index in range(len(new))]
    for before, after in pairs:
        if sources[after] is None and before not in sources:
            sources[after] = before
    return sources


def _new_stages(
    pieces: Sequence[Any],
    old: Config,
    new: Config,
    edit: Callable[[Any, Changes], Any],
    create: Callable[[dict[str, Any]], Any],
) -> list[Any]:
    """Return the file's piece for each new stage: an old stage's piece, edited, or a new one."""
    return [
        create(_data(stage)) if i is None else edit(pieces[i], _changes(old.stages[i], stage))
        for stage, i in zip(new.stages, _sources(old.stages, new.stages), strict=True)
    ]


def _update(table: MutableMapping[str, Any], changes: Changes) -> MutableMapping[str, Any]:
    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
    return table


def _settings(old: Config, new: Config) -> dict[str, Any]:
    return _changes(old, new, "stages", "live")


def _edit_document(document: Any, old: Config, new: Config, create: Callable[..., Any]) -> None:
    """Edit parsed JSON, or the part of a TOML file above its first table."""
    _update(document, _settings(old, new))
    if "stages" in document and old.stages != new.stages:
        if not isinstance(stages := document["stages"], list):  # One table alone, or null.
            document["stages"] = []
            document["stages"].extend([create(dict(stages))] if stages else [])
        stages = document["stages"]
        edited = _new_stages(list(stages), old, new, _update, create)
        # In place, because TOML's list holds the comments between its entries.
        for index in reversed(range(len(stages))):
            if not any(stages[index] is stage for stage in edited):
                del stages[index]
        for index, stage in enumerate(edited):
            if index == len(stages) or stages[index] is not stage:
                stages.insert(index, stage)
        while len(stages) > len(edited):
            del stages[len(edited)]
    if document.get("live") is not None:
        _update(document["live"], _changes(old.live, new.live))


def _edit_json(text: str, old: Config, new: Config) -> str:
    document = json.loads(text)
    _edit_document(document, old, new, dict)
    if new.live != old.live and document.get("live") is None:
        document["live"] = _data(new.live)
    document["stages"] = document.get("stages") or [_data(stage) for stage in new.stages]
    indent = re.search(r"\n([ \t]+)", text)
    return json.dumps(document, indent=indent and indent[1], ensure_ascii=False) + "\n"


def _edit_toml(text: str, old: Config, new: Config) -> str:
    tables = list(_TOML_TABLE.finditer(text))
    # A comment at the very top is about the whole file.
    starts = [table.start() or table.start(1) for table in tables]
    top, *pieces = (text[a:b] for a, b in zip([0, *starts], [*starts, None], strict=True))
    names = [table[2] for table in tables]
    document = tomlkit.parse(top)
    if not old.stages and new.stages:
        document.pop("stages", None)
    _edit_document(document, old, new, _inline_table)
    if "live" not in document and (devices := _changes(old.live, new.live)):
        if "live" not in names:
            names.append("live")
            pieces.append("[live]\n" if text.endswith("\n\n") else "\n[live]\n")
        pieces[names.index("live")] = _edit_table(pieces[names.index("live")], devices)
    if "stages" not in document and old.stages != new.stages:
        places = [index for index, name in enumerate(names) if name == "stages"]
        stages = _new_stages([pieces[i] for i in places], old, new, _edit_table, _stage_table)
        kept = _sources(old.stages, new.stages)
        for number, index in enumerate(places):
            # Comments that follow a blank line are not about the stage above, so they stay.
            loose = re.search(r"\n\n((?:[ \t]*(?:#.*)?\n)*)\Z", pieces[index])
            pieces[index] = loose[1] if loose and number not in kept else ""
        first = places[0] if places else 0
        after = "".join(pieces[first:]).lstrip("\n")
        pieces[first:] = [*(f"{stage.rstrip()}\n\n" for stage in stages), after]
        if not stages:
            document["stages"] = []
    edited_top = tomlkit.dumps(document)
    if edited_top != top:
        edited_top = f"{edited_top.rstrip()}\n\n".lstrip("\n")
    return (edited_top + "".join(pieces)).rstrip() + "\n"


def _inline_table(data: dict[str, Any]) -> object:
    return _update(tomlkit.inline_table(), data)


def _stage_table(data: dict[str, Any]) -> str:
    return f"[[stages]]\n{tomlkit.dumps(data)}"


def _edit_table(piece: str, changes: Changes) -> str:
    """Edit the text of one TOML table. New keys go above the blank lines and comments after it."""
    parts = re.fullmatch(
        r"(?s)(.*?^[ \t]*\[[^\n]*\n)(.*?)((?:^[ \t]*(?:#[^\n]*)?\n)*)", piece, re.M
    )
    assert parts
    header, body, rest = parts.groups()
    header = re.sub(r"(?m)^\[stages\]", "[[stages]]", header)
    return header + tomlkit.dumps(_update(tomlkit.parse(body), changes)) + rest


def _edit_yaml(text: str, old: Config, new: Config) -> str:
    if old.stages != new.stages:
        text = _edit_yaml_stages(text, old, new)
    if devices := _changes(old.live, new.live):
        _, table = _yaml_entries(_compose(text)).get("live", (None, None))
        if isinstance(table, yaml.MappingNode) and new.live.to_data():
            text = _edit_mapping(text, table, devices)
        else:
            text = _edit_mapping(text, _compose(text), {"live": _data(new.live)})
    return _edit_mapping(text, _compose(text), _settings(old, new))


def _edit_yaml_stages(text: str, old: Config, new: Config) -> str:
    root = _compose(text)
    _, listing = _yaml_entries(root).get("stages", (None, None))
    if not (isinstance(listing, yaml.SequenceNode) and new.stages) or listing.flow_style:
        return _edit_mapping(text, root, {"stages": [_data(stage) for stage in new.stages]})
    indent = " " * listing.start_mark.column
    start = text.rfind("\n", 0, listing.start_mark.index) + 1
    start = re.search(rf"(?m){_COMMENTS_ABOVE}\Z", text[:start]).start()  # type: ignore[union-attr]
    ends = [text.index("\n", _end(item)) + 1 for item in listing.value]
    pieces = [text[a:b] for a, b in zip([start, *ends], ends, strict=False)]

    def edit(piece: str, changes: Changes) -> str:
        return _edit_mapping(piece, _compose(piece).value[0], changes) if changes else piece

    stages = _new_stages(pieces, old, new, edit, lambda data: _yaml_stage(data, indent))
    return text[:start] + "".join(stages) + text[ends[-1] :]


def _yaml_stage(data: Changes, indent: str = "  ") -> str:
    return f"{indent}- " + f"\n{indent}  ".join(_yaml_pairs(data)) + "\n"


def _edit_mapping(text: str, mapping: Any, changes: Changes) -> str:
    """Edit a YAML mapping in place, from its end, so that the positions before stay valid."""
    entries = _yaml_entries(mapping)
    added = _yaml_pairs({k: v for k, v in changes.items() if k not in entries and v is not None})
    if mapping.flow_style:
        kept = [
            f"{name}: {_yaml_value(changes[name])}" if name in changes else _source(text, *entry)
            for name, entry in entries.items()
            if changes.get(name, True) is not None
        ]
        start, end = text.index("{", mapping.start_mark.index), _end(mapping)
        return f"{text[:start]}{{{', '.join(kept + added)}}}{text[end:]}" if changes else text
    end, indent = text.index("\n", _end(mapping)), " " * mapping.value[0][0].start_mark.column
    text = text[:end] + "".join(f"\n{indent}{line}" for line in added) + text[end:]
    for name, (key, node) in reversed(entries.items()):
        before, after = text[: key.start_mark.index], text[_end(node) :]
        if changes.get(name) is not None:
            text = f"{before}{name}: {_yaml_value(changes[name])}{after}"
        elif name in changes:
            after = after.partition("\n")[2]
            if before.rstrip(" ").endswith("-"):  # The next key moves up to the dash.
                text = before + after.lstrip(" ")
            else:
                text = before.rstrip(" ") + after
    return text


def _compose(text: str) -> Any:
    # PyYAML refuses the bytes of a legacy code page, even in a comment.
    return yaml.compose(re.sub("[\x80-\x9f\udc80-\udcff]", "?", text), yaml.SafeLoader)


def _yaml_entries(mapping: Any) -> dict[str, tuple[Any, Any]]:
    return {key.value: (key, value) for key, value in mapping.value}


def _source(text: str, key: Any, value: Any) -> str:
    return text[key.start_mark.index : _end(value)]


def _end(node: Any) -> int:
    """Return where a node's last value ends. A block's own end mark is past any comments."""
    if isinstance(node, yaml.ScalarNode) or node.flow_style:
        return int(node.end_mark.index)
    return _end(node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1])


def _yaml_value(value: object) -> str:
    """Format a value on one line. PyYAML follows YAML 1.1, and would leave "1e3" unquoted."""
    if isinstance(value, dict):
        return f"{{{', '.join(_yaml_pairs(value))}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml_value, value))}]"
    is_word = re.fullmatch(r"(?i)(?!(true|false|null|yes|no|on|off)$)[a-z][\w-]*", str(value))
    return value if isinstance(value, str) and is_word else json.dumps(value, ensure_ascii=False)


def _yaml_pairs(table: Changes) -> list[str]:
    return [f"{key}: {_yaml_value(value)}" for key, value in table.items()]

"""Find and read a recipe, and put a mistake in it into one line."""

import difflib
import inspect
import re
from argparse import ArgumentError
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped]
from jsonargparse import ArgumentParser
from lightning import Trainer

from .._files.tables.encoding import decode
from ._data import SyntheticData
from ._module import UnrolledTraining
from ._scenes import Scene

_SECTIONS: dict[str, Any] = {"model": UnrolledTraining, "data": SyntheticData, "trainer": Trainer}
_SINGLE = ("seed_everything", "ckpt_path", "weights_only", "verbose", "subcommand")
_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "tuple": "a range, [least, most]",
    "list": "a list",
}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Refuses a key that stands twice, of which YAML would silently keep the second."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        names = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in names[:place]:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} stands twice; merge the two", problem_mark=key.start_mark
                )
        return super().construct_mapping(node, deep)


def _shipped() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folders = package.parent / "configs", package / "_recipes"
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.yaml"))}


def _keys(owner: Any) -> list[str]:
    return list(inspect.signature(owner).parameters)


def _unknown(prefix: str, key: str, known: Iterable[str]) -> ValueError:
    known = list(known)
    close = [prefix + name for name in difflib.get_close_matches(key, known, 1)]
    elsewhere = [f"{name}.{key}" for name, owner in _SECTIONS.items() if key in _keys(owner)]
    if close or elsewhere:
        return ValueError(
            f"{prefix}{key} is not an option; did you mean {(elsewhere or close)[0]}?"
        )
    cure = f"use one of {', '.join(known)}" if len(known) < 20 else "--print_config lists them"
    return ValueError(f"{prefix}{key} is not an option; {cure}")


def check_key(dotted: str) -> None:
    """Refuse a key such as ``trainer.max_step``, and name the nearest."""
    section, *rest = dotted.rstrip("+").split(".")
    if section not in (*_SECTIONS, *_SINGLE):
        raise _unknown("", section, (*_SECTIONS, *_SINGLE[:2]))
    if section in _SECTIONS and rest and rest[0] not in _keys(_SECTIONS[section]):
        raise _unknown(f"{section}.", rest[0], _keys(_SECTIONS[section]))


def _check_scene(where: str, scene: object) -> None:
    if not isinstance(scene, dict):
        raise ValueError(f"{where} must be keys with values, such as {{signal: blocks}}")
    for key in scene:
        if key not in _keys(Scene):
            raise _unknown(f"{where}.", str(key), _keys(Scene))
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Scene)
    try:
        Scene(**parser.parse_object(scene).as_dict())
    except ArgumentError as error:
        raise ValueError(f"{where}.{one_line(error)}") from None
    except (ValueError, OSError) as error:
        raise ValueError(f"{where}: {error}") from None


def _scenes(recipe: dict[str, Any]) -> Any:
    data = recipe.get("data")
    return data.get("scenes") if isinstance(data, dict) else None


def _check(recipe: object) -> None:
    if not isinstance(recipe, dict):
        raise ValueError("a recipe must hold the keys model, data or trainer, each with a colon")
    for key, value in recipe.items():
        if key in ("fit", "validate", "test"):  # a recipe given before the command
            _check(value)
            continue
        check_key(str(key))
        if key in _SECTIONS and not isinstance(value, dict | str):
            example = _keys(_SECTIONS[key])[0]
            raise ValueError(f"{key} must hold options, indented under it, such as {example}")
        for option in value if key in _SECTIONS and isinstance(value, dict) else ():
            check_key(f"{key}.{option}")
    scenes = _scenes(recipe)
    if not isinstance(scenes, list | None):
        raise ValueError("data.scenes must be a list; start each scene with a dash")
    for index, scene in enumerate(scenes or ()):
        _check_scene(f"data.scenes[{index}]", scene)


def resolve(argument: str) -> list[str]:
    """Check the recipe that ``--config`` names, and give Lightning's parser the flags for it."""
    shipped = _shipped()
    if argument.lstrip().startswith("{") or "\n" in argument or ": " in argument:
        return ["--config", argument]
    path = shipped.get(argument, Path(argument).expanduser())
    if not path.exists() or path.is_dir():
        raise ValueError(f"no recipe {argument}; give a YAML file, or one of {', '.join(shipped)}")
    raw = path.read_bytes()
    try:
        text = decode(raw).lstrip("\ufeff").replace("\xa0", " ")
        recipe = yaml.load(text, _Loader)
        _check(recipe)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = "a tab; indent with spaces" if "'\\t'" in str(error.problem) else str(error.problem)
        cause += "" if "; " in cause else "; check the indentation, colons and brackets"
        raise ValueError(f"{path}{line}: {cause}") from None
    except (yaml.YAMLError, UnicodeError):
        raise ValueError(f"{path} is not text; save the recipe as YAML") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # The parser would blend these scenes with an earlier recipe's, if there are as many.
    reset = ["--data.scenes=null"] if _scenes(recipe) else []
    # It would read a file in the system's encoding, so it gets all but ASCII as text.
    plain = path.is_file() and raw.isascii() and raw.decode() == text
    return [*reset, "--config", str(path) if plain else text]


def one_line(error: Exception) -> str:
    """The key and the cause out of jsonargparse's account of every type that it tried."""
    text = " ".join(str(error).split())
    keys = re.findall(r'Parser key "([^"]+)"', text)
    if not keys and "Errors: - " not in text:
        return text
    given = re.search(r"(?:Got|Given) value: (.*?)(?: - |$)", text)
    got = f", got {given[1][:60]}" if given else ""
    causes = re.sub(r'Parser key "[^"]+": ', "", text.split("Errors: - ", 1)[-1])
    causes = causes.split(" Given value type")[0]
    first = causes.split(" - ")[0]
    if first.startswith("Expected"):
        choices = ", ".join(re.findall(r"Literal\[(.*?)\]", causes))
        types = [_WORDS[t] for t in re.findall(r"<class '(\w+)'>", causes) if t in _WORDS]
        allowed = f"one of {choices}" if choices else " or ".join(dict.fromkeys(types))
        if allowed and keys:
            return f"{'.'.join(keys)} must be {allowed}{got}"
    first = first.replace("Problem with given class_path", "in")[:300]
    return f"{'.'.join(keys)}: {first}" if keys else first

"""Pin what is new: ``python -m tests.release.freeze``. What is pinned already stays as it is."""

import json
from pathlib import Path

from tests.release.program import CASES, run
from tests.release.surface import surface

FOLDER = Path(__file__).parent


def read(name):
    return json.loads((FOLDER / name).read_text())


def write(name, content):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    numbers = read("numbers.json")
    write("numbers.json", numbers | {name: run(name) for name in CASES if name not in numbers})
    names = read("surface.json")
    for name, arguments in surface().items():
        known = names.get(name) or []
        added = [a for a in arguments or [] if a[0] not in [k[0] for k in known]]
        names[name] = None if arguments is None else known + added
    write("surface.json", names)

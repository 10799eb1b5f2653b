"""MkDocs hooks that make a site of pages which are written as plain Markdown.

They add the pages that lie outside ``docs/``, point links at those, list the public names for
mkdocstrings, and turn ``$$`` blocks into MathML, so that a browser needs no script to show them.
"""

import ast
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
PAGE_OF = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
ORIGIN_OF = {page: path for path, page in PAGE_OF.items()}
MODULES = [
    "torch_dolsbl",
    "torch_dolsbl.doa",
    "torch_dolsbl.training",
    "torch_dolsbl.baselines",
    "torch_dolsbl.sklearn",
]

# Both patterns match a fenced block first, so that code is left as it is.
FENCE = r"^```.*?^```$"
LINK = re.compile(FENCE + r"|(?<=\]\()(?P<target>[^):#\s]+)(?=[#)])", re.M | re.S)
EQUATION = re.compile(FENCE + r"|^\$\$\n(?P<latex>.*?)\n\$\$$", re.M | re.S)


def on_files(files, config):
    """Add the README, the changelog, the API pages, and a listing of each linked file."""
    pages = {page: read(path) for path, page in PAGE_OF.items()}
    texts = pages | {file.src_uri: file.content_string for file in files.documentation_pages()}
    for page, text in texts.items():
        for target in filter(None, LINK.findall(text)):
            path = linked_path(page, target)
            if site_path(path).startswith("source/") and (ROOT / path).is_file():
                pages[site_path(path)] = listing(path)
    for module in MODULES:
        pages[f"api/{module.rpartition('.')[2]}.md"] = api_page(module)
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Point each link at the site's copy of its target, and render the equations."""
    here = page.file.src_uri

    def relink(match):
        if not match["target"]:
            return match[0]
        target = site_path(linked_path(here, match["target"]))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    def render(match):
        if not match["latex"]:
            return match[0]
        mathml = convert(match["latex"], display="block")
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            raise PluginError(f"{here}: latex2mathml does not know {unknown[0]}")
        return f'<div class="equation">{mathml}</div>'

    return EQUATION.sub(render, LINK.sub(relink, markdown))


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def linked_path(page, target):
    """The path, from the project's root, of the file that a link on a page names."""
    origin = ORIGIN_OF.get(page, f"docs/{page}")
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), target))


def site_path(path):
    """Where the site keeps a file of the project."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # MkDocs leaves out folders whose names start with a dot.
    return PAGE_OF.get(path, f"source/{path.lstrip('.')}.md")


def listing(path):
    """A page that shows one file, and that the search leaves out."""
    language = "python" if path.endswith(".py") else "text"
    header = f"---\ntitle: {path}\nsearch: {{exclude: true}}\n---\n"
    return f"{header}# `{path}`\n\n```{language}\n{read(path)}```\n"


def api_page(module):
    """A page with the docstring of each name in a module's ``__all__``, read without importing."""
    stem = module.replace(".", "/")
    tree = ast.parse(read(f"{stem}/__init__.py" if (ROOT / stem).is_dir() else f"{stem}.py"))
    for node in tree.body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            entries = [f"::: {module}.{name}" for name in ast.literal_eval(node.value)]
            summary = ast.get_docstring(tree).partition("\n\n")[0]
            return "\n\n".join([f"# {module}", summary, *entries])
    raise PluginError(f"{module} has no __all__")

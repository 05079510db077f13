"""For MkDocs: the README is the home page, and the flags' page is made from --help.

A link to a file outside docs/ becomes that file's name.
"""

import contextlib
import io
import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from survflow.cli import commands, main

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")


def on_files(files, config):
    readme = re.sub(r"\]\((?!http|docs/|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "flags.md", content="# Flags\n" + "".join(map(_help, commands()))))
    return files


def _help(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([command, "--help"])
    return f"\n## survflow {command}\n\n```text\n{printed.getvalue()}```\n"


def on_page_markdown(markdown, page, **_):
    def resolved(link):
        target = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.file.src_uri), link[2]))
        if target.startswith("docs/"):
            return link[0]
        if not (ROOT / target).exists():
            raise PluginError(f"{page.file.src_uri} links to {target}, which does not exist.")
        return f"`{target}`" if target in link[1] else f"{link[1]} (`{target}`)"

    return LINK.sub(resolved, markdown)

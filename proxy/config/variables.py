"""`${NAME}` and `${file:PATH}` in values. No message here repeats a value, which may be a secret."""

import re
from collections.abc import Mapping

from proxy.config.text import read_secret
from proxy.errors import UserError

_REFERENCE = re.compile(r"(\$?)\$\{([^}$]*(?:\$(?!\{)[^}$]*)*)\}")
_VARIABLE = re.compile(r"(?:env[:.])?([A-Za-z_]\w*)(?:(:?[-?])(.*))?", re.ASCII | re.DOTALL)
_NESTED = re.compile(r"(?<!\$)\$\{[^}$]*\$\{")
# What other tools would have filled in, had they run: a shell's $NAME, Kubernetes' $(NAME), Windows'
# %NAME%, Caddy's {$NAME}, and a template's {{ name }}.
_NAME = r"[A-Z][A-Z0-9_]{2,}"
_FOREIGN = re.compile(
    rf"(?<![^\s:/@=,])(?:\$({_NAME})|\$\(({_NAME})\)|%({_NAME})%|\{{\$({_NAME})\}}|\{{\{{[^{{}}]*\}}\}})(?![^\s:/@,])"
)


def expand(text: str, environ: Mapping[str, str]) -> str:
    """Fill in references, once: what a variable or a file holds is taken as it is."""
    if _NESTED.search(text):
        raise ValueError("one ${...} cannot hold another")
    if foreign := _FOREIGN.search(_REFERENCE.sub("_", text)):
        name = next(filter(None, foreign.groups()), "")
        known = name if name in environ else "NAME"
        raise ValueError(f"this looks like a variable that nothing filled in; write ${{{known}}}")
    return _REFERENCE.sub(lambda match: match[0][1:] if match[1] else _value(match[2], environ), text)


def _value(reference: str, environ: Mapping[str, str]) -> str:
    if reference.startswith("file:") and not reference.startswith(("file:-", "file:?")):
        try:
            return read_secret(reference.removeprefix("file:").strip())
        except UserError as error:
            raise ValueError(str(error)) from None
    match = _VARIABLE.fullmatch(reference.strip())
    if match is None:
        raise ValueError("write ${NAME}, ${NAME:-default} or ${file:/path}; $${ stands for a literal ${")
    name, operator, argument = match[1], match[2] or "", match[3]
    value = environ.get(name)
    # As in a shell, an operator with a colon takes an empty variable for an unset one.
    if value or (value is not None and not operator.startswith(":")):
        return value
    if operator.endswith("-"):
        return argument
    cause = f"the variable {name} is {'not set' if value is None else 'empty'}"
    raise ValueError(
        f"{cause}: {argument}" if argument else f"{cause}; set it, or write ${{{name}:-default}}"
    )

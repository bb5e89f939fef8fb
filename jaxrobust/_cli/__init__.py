"""The `jaxrobust` command."""

from jaxrobust._cli.commands import main

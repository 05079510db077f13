'''The command line: argument parsing and printing, nothing else.

Every module here whose name has no underscore in front is a command. Its docstring is the help, its
`Options` class is the schema of both its flags and its TOML config, and `run` does the work:

    """Score a model on a table."""

    class Options(OutcomeOptions):
        model: Positional[Path]
        """A file written by `survflow fit`."""
        data: Positional[Path]
        """The table to score."""
        times: tuple[float, ...] = ()
        """A list is comma-separated as a flag."""
        out: Path | None = None
        """Where `Result.table` goes."""

    def run(options: Options) -> Result:
        model, table = load_model(options.model), options.read(options.data)
        y, weights = read_outcome(table, options, model)
        with table.located():  # an error about a row names the file and its line
            scores = ...(model, table.frame_for(model.schema_), y)
        return Result(summary={...}, text=format_table(scores))

Import JAX, and what imports it, inside `run` or through `sf.<package>`, so that help is instant.
'''

from survflow.cli._main import commands, main

__all__ = ["commands", "main"]

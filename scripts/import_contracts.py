"""A contract for import-linter: a package's underscore modules are its own."""

from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    def check(self, graph, verbose):
        found = [
            f"{importer} imports {imported}"
            for importer in sorted(graph.modules)
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if is_private(imported) and importer.split(".")[:2] != imported.split(".")[:2]
        ]
        return ContractCheck(kept=not found, metadata={"imports": found})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(f"{line}. Export the name from that package's __init__.py instead.")


def is_private(module):
    return any(part.startswith("_") for part in module.split(".")[2:])

from importlib import import_module

import torch

# Pyro 1.9 reads `torch.jit.script` when it is imported, for a fallback that it never uses, and torch 2.16 has removed
# that name. It is lent for the length of the import.
if not hasattr(torch.jit, "script"):
    vars(torch.jit)["script"] = torch.jit.script_if_tracing
    try:
        import_module("pyro")
    finally:
        del vars(torch.jit)["script"]

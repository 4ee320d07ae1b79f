"""Another place from which to import `WideCGWorkspace`."""

from .fused import WideCGWorkspace as WideCGWorkspace

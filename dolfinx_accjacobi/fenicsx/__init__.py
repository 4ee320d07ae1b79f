"""What a script calls. Only this package knows DOLFINx."""

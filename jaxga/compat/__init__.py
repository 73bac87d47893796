"""Every undocumented call into another library, each with a fallback."""

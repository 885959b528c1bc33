"""A bundled API whose change rates are known, traffic for it, and a table of truth against report."""

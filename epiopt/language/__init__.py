"""From text to a symbolic model, in stages: source, document, syntax, names, expansion."""

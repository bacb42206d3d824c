"""The model language: expressions, `Model`, the kinds of noise and their typesetting."""

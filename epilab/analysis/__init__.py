"""Questions asked of a model, answered from its equations alone."""

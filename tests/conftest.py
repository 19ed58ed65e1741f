def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no core is left with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_studies.py")

"""The pytest plugin, which `ris.pytest_plugin` loads. It imports the rest of the library on first use."""

"""Programs that measure the library and build its site. They are not installed with it."""

"""Times the speed suite in this checkout and in another. It writes nothing to the page."""

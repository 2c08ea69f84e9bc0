"""Running queries alike on every platform: the session, stages, caching and collecting."""

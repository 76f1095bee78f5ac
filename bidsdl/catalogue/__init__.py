"""The bundled table of facts about public EEG datasets, and the search in it."""

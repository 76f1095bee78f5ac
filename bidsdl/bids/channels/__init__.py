"""Works out the types, sites and positions of a recording's channels."""

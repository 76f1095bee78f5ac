"""Works out from sidecars which epochs a request gives. Nothing here writes a store."""

"""The stages of a run. Each reads only files that earlier ones wrote."""

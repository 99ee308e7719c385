# A Tiled server for the runs. Its key comes from TILED_SINGLE_USER_API_KEY, and its files go to TILED_DATA.
catalog:
  uri: sqlite:///${TILED_DATA}/catalog.db
  init_if_not_exists: true
  specs:
    - {name: CatalogOfBlueskyRuns, version: "3.0"}
  writable_storage:
    - ${TILED_DATA}/arrays
    - sqlite:///${TILED_DATA}/tables.db
media_types:
  BlueskyRun:
    # Replay reads a run's documents in this format.
    application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter

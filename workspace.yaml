# For `dg dev -w workspace.yaml`. AUCTION_REPLAY_CONFIG names the config; without it, the demo market.
load_from:
  - python_module:
      module_name: pipeline.orchestration.definitions
      location_name: auction-replay

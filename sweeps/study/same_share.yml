# The baseline with RWS's hindsight share, the only other setting in which their hand configs differ.
algos: [td3bc]
tasks: [HandBlockXYZ, HandBlockParallel, HandEggRotate]
seeds: [0, 1, 2]
variants:
  share 0.9: {hindsight_share: 0.9}

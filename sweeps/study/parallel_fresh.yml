# Tests a lead that RWS had on HandBlockParallel with seeds 0 to 2, on ten other seeds.
algos: [td3bc, td3bc_rws]
tasks: [HandBlockParallel]
config: fresh_base.yml
seeds: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
curve_points: 0

# Tests the lead that the baseline has on FetchPick in sweeps/main.yml, on ten other seeds.
algos: [td3bc, td3bc_rws]
tasks: [FetchPick]
seeds: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
curve_points: 0

# The comparison in docs/results/six_tasks.md, most important cells first.
seeds: [0, 1, 2]
grids:
  - algos: [td3bc, td3bc_rws]
    tasks: &others [FetchPick, HandBlockZ, HandBlockXYZ, HandBlockParallel, HandEggRotate]
    curve_points: 0
  - {algos: [td3bc, td3bc_rws], tasks: [FetchPush]}
  # With fewer expert episodes, RWS has the paper's form. The study's dataset gets more seeds.
  - {algos: [td3bc, td3bc_rws], tasks: [FetchPush], datasets: [expert-0.3, expert-0.1], params: &paper {random_goals: uniform}}
  - {algos: [td3bc, td3bc_rws], tasks: [FetchPush], datasets: [expert-0.1], seeds: [3, 4, 5, 6, 7, 8, 9], params: *paper}
  - algos: &rivals [td3bc_dw, td3bc_aw, td3bc_gofar, rebrac, rebrac_rws, crr, crr_rws, iql, iql_rws, gcsl, wgcsl, gofar, mcq, mcq_rws]
    tasks: [FetchPush]
  - {algos: *rivals, tasks: *others, seeds: [0], curve_points: 0}

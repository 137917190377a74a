# What each part of RWS adds on two of the paper's tasks, with class defaults. Every variant that has random goals has the
# share that TD3BC_RWS chooses there. In the paper's two forms, the actor has the same goals as the values.
config: ../base.yml
params: {n_timesteps: 10000}
curve_points: 0
seeds: [0, 1, 2]
grids:
  - tasks: [HandBlockZ]
    algos: [td3bc_rws]
    variants: {ours: {}, paper: {random_goals: uniform, actor_random_share: null}, planner: {planning: true}}
  - tasks: [HandBlockZ]
    algos: [td3bc]
    variants:
      no random goals: {}
      uniform: &quarter {hindsight_share: 0.375, logged_share: 0.375}
      no classifier: {<<: *quarter, random_goals: reachable, actor_random_share: 0.0}
  - tasks: [FetchPush]
    datasets: [expert-0.1]
    algos: [td3bc_rws]
    variants: {ours: {}, paper: {random_goals: uniform}, planner: {planning: true}}
  - tasks: [FetchPush]
    datasets: [expert-0.1]
    algos: [td3bc]
    variants:
      no random goals: {hindsight_share: 0.5, logged_share: 0.5}
      uniform: {}
      no classifier: {random_goals: reachable}

# The screen of the other agents in docs/study.md: what helped TD3+BC, and each one's main setting.
tasks: [FetchPush]
config: rivals_base.yml
seeds: [100]
test_seed: 2000000
curve_points: 0
grids:
  - algos: [rebrac, crr, iql]
    variants: &schedules
      start: {}
      decay: &decay {learning_rate: lin_0.002}
  - algos: [gcsl, wgcsl]
    params: {policy_kwargs: {optimizer_kwargs: {weight_decay: 0.0}}}
    variants: *schedules
  - algos: [rebrac]
    params: *decay
    variants:
      decay actor_bc_coef 0.1: {actor_bc_coef: 0.1}
      decay actor_bc_coef 0.01: {actor_bc_coef: 0.01}
  - algos: [crr]
    params: *decay
    variants:
      decay beta 1: {beta: 1}
      decay share 0.8: {hindsight_share: 0.8}
  - algos: [iql]
    params: *decay
    variants:
      decay beta 10: {beta: 10}
      decay share 0.8: {hindsight_share: 0.8}
  - algos: [td3bc_aw]
    variants:
      decay: *decay
      decay T 0.5: {<<: *decay, weighting_kwargs: {temperature: 0.5}}
  - algos: [td3bc_dw]
    variants:
      decay: {<<: *decay, weighting_kwargs: {kl_coef: 0.2, weighted_losses: &all [critic, actor, cloning]}}
      decay kl_coef 1: {<<: *decay, weighting_kwargs: {kl_coef: 1, weighted_losses: *all}}
      decay kl_coef 1 cloning: {<<: *decay, weighting_kwargs: {kl_coef: 1, weighted_losses: [cloning]}}
  - algos: [td3bc_gofar]
    variants:
      decay: {<<: *decay, weighting_kwargs: {weighted_losses: *all}}
      decay cloning: {<<: *decay, weighting_kwargs: {weighted_losses: [cloning]}}
  - algos: [rebrac]
    tasks: [HandBlockZ]
    variants:
      actor_bc_coef 1: {actor_bc_coef: 1}
      decay terminate actor_bc_coef 1: {<<: *decay, terminate_at_goal: true, actor_bc_coef: 1}
      decay terminate actor_bc_coef 0.2: {<<: *decay, terminate_at_goal: true, actor_bc_coef: 0.2}
  - algos: [gofar, mcq]
    variants: *schedules
  - algos: [mcq]
    tasks: [HandBlockZ]
    variants:
      start: {}
      decay terminate lam 0.5: {<<: *decay, terminate_at_goal: true, lam: 0.5}
      decay terminate: {<<: *decay, terminate_at_goal: true}

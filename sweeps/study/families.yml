# The same screen for each family of agents: three runs on HandBlockZ, and two on FetchPick.
# A family whose three runs all had random goals has a fourth with none, and ReBRAC, last on FetchPick, a third there.
tasks: [HandBlockZ]
config: families_base.yml
seeds: [100]
test_seed: 2000000
curve_points: 0
grids:
  - algos: [td3bc]
    params: &hand_td3 {hindsight_share: 0.3, logged_share: 0.6, terminate_at_goal: true, policy_delay: 1}
    variants:
      alpha 0.1: {alpha: 0.1}
      alpha 0.2: {alpha: 0.2}
      alpha 0.5: {alpha: 0.5}
      alpha 0.2 no random: {<<: &no_random {hindsight_share: 0.5, logged_share: 0.5}, alpha: 0.2}
  - algos: [rebrac]
    params: *hand_td3
    variants:
      actor_bc_coef 0.1: {actor_bc_coef: 0.1}
      actor_bc_coef 0.2: {actor_bc_coef: 0.2}
      actor_bc_coef 0.5: {actor_bc_coef: 0.5}
      actor_bc_coef 0.2 no random: {<<: *no_random, actor_bc_coef: 0.2}
  - algos: [crr]
    params: &hand_values {hindsight_share: 0.3, logged_share: 0.6, terminate_at_goal: true}
    variants:
      beta 0.2: {beta: 0.2}
      beta 1: {beta: 1}
      beta 1 hindsight: {beta: 1, hindsight_share: 0.9, logged_share: 0.0}
      beta 0.2 no random: {<<: *no_random, beta: 0.2}
  - algos: [iql]
    params: *hand_values
    variants:
      beta 3: {beta: 3}
      beta 1: {beta: 1}
      beta 1 hindsight: {beta: 1, hindsight_share: 0.9, logged_share: 0.0}
      beta 3 no random: {<<: *no_random, beta: 3}
  - algos: [gcsl, wgcsl]
    params: &no_decay {policy_kwargs: {optimizer_kwargs: {weight_decay: 0.0}}}
    variants:
      hindsight: {}
      near goals: {goal_discount: 0.9}
      logged: {hindsight_share: 0.3, logged_share: 0.7}
  - algos: [gofar]
    params: &small_discriminator {discriminator_arch: [128, 128]}
    variants:
      logged: {}
      hindsight: {hindsight_share: 0.3, logged_share: 0.7}
      slow values: {value_learning_rate: 0.0002}
  - algos: [mcq]
    params:
      {gamma: 0.99, goal_discount: 0.95, terminate_at_goal: true, entropy_per_action: 0.5, lam: 0.55, only_lower: true,
       n_action_samples: 1, policy_kwargs: {critic_layer_norm: true}}
    variants:
      hindsight: {hindsight_share: 1.0}
      logged: {hindsight_share: 0.3, logged_share: 0.6}
      logged wide critic: {hindsight_share: 0.3, logged_share: 0.6, policy_kwargs: {net_arch: {pi: [256, 256, 256], qf: [256, 256]}}}

  - algos: [td3bc]
    tasks: [FetchPick]
    params: &pick_td3 {hindsight_share: 0.4, logged_share: 0.5, policy_delay: 1}
    variants:
      alpha 1: {alpha: 1}
      alpha 1 no random: {<<: *no_random, alpha: 1}
  - algos: [rebrac]
    tasks: [FetchPick]
    params: *pick_td3
    variants:
      actor_bc_coef 0.1: {actor_bc_coef: 0.1}
      actor_bc_coef 0.1 no random: {<<: *no_random, actor_bc_coef: 0.1}
      actor_bc_coef 0.3 no random: {<<: *no_random, actor_bc_coef: 0.3}
  - algos: [crr, iql]
    tasks: [FetchPick]
    variants: &goals
      hindsight: {hindsight_share: 0.8}
      logged: *no_random
  - algos: [mcq]
    tasks: [FetchPick]
    params: {n_action_samples: 1, vae_arch: [128, 128]}
    variants: *goals
  - algos: [gcsl, wgcsl]
    tasks: [FetchPick]
    params: *no_decay
    variants:
      hindsight: {}
      logged: {hindsight_share: 0.3, logged_share: 0.7}
  - algos: [gofar]
    tasks: [FetchPick]
    params: *small_discriminator
    variants:
      logged: {}
      hindsight: {hindsight_share: 0.3, logged_share: 0.7}
  # MCQ stayed below the paper's score.
  - algos: [mcq]
    tasks: [FetchPick]
    params: {n_action_samples: 1, vae_arch: [128, 128], hindsight_share: 0.8}
    variants:
      hindsight as on the hand: {entropy_per_action: 0.0, lam: 0.7, only_lower: true, policy_kwargs: {critic_layer_norm: true}}
      hindsight lam 0.98: {lam: 0.98}
      hindsight 4 samples: {n_action_samples: 4}
      hindsight only: {hindsight_share: 1.0}
      hindsight lam 0.75: {lam: 0.75}
      half random: {hindsight_share: 0.5}
      hindsight long: {n_timesteps: 60000}

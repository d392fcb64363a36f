"""What release 0.1.0 (de4dbe9) offered, in the notation of test_promises.py. Nothing is removed."""
# ruff: noqa: E501

NAMES = {
    "sparsegain": """
        Design(gain, cost, optimal_cost, radius, status, wiring, structure=, frontier=, estimate=)
        Design.loss
        Design.links
        Design.actuators
        Design.sensors
        Evaluation(gain, cost, gradient, R_K, Sigma_K)
        Evaluation.unstable(gain)
        Evaluation.stable
        Oracle
        Oracle.shape
        Oracle.sampled
        Oracle.stabilizing_gain()
        Oracle.cost(K)
        Oracle.evaluate(K, *, pattern=, tolerance=)
        Oracle.radius(K)
        RankOneNoise(left, right, variance)
        RankOneNoise.directions()
        RankOneNoise.sizes()
        RankOneNoise.adjoint(P)
        RankOneNoise.act(draws, vectors)
        RankOneNoise.times(K)
        RankOneNoise.transposed()
        RankOneNoise.rescaled(rows, columns)
        RankOneNoise.forward(X)
        RankOneNoise.with_variance(variance)
        RankOneNoise.astype(dtype)
        Status
        Status.CONVERGED
        Status.ITERATION_LIMIT
        Status.STALLED
        Status.LEFT_STABLE_SET
        Status.OUT_OF_STEPS
        Status.INTERRUPTED
        Status.message
        Sweep(points, structure, unfinished=)
        Sweep.gammas
        Sweep.costs
        Sweep.gains
        Sweep.converged
        System(A, B, Q=, R=, N=, initial_covariance=, *, A_noise=, A_variance=, B_noise=, B_variance=, state_names=, input_names=, network=, notes=)
        System.states
        System.inputs
        System.A_noise
        System.A_variance
        System.B_noise
        System.B_variance
        System.wiring
        System.as_gain(K)
        System.replace(**)
        System.save(path)
        System.load(path, *, max_states=)
        meet_budget(oracle, *, keep=, max_loss=, structure=, allow=, wiring=, effort=, progress=)
        minimize(oracle, regularizer, gamma, *, method=, start=, tolerance=, max_iterations=, fixed_steps=, phi=, shrink=)
        polish(oracle, K, pattern=)
        sweep(oracle, regularizer, gammas=, *, method=, direction=, points=, start=, reweight=, polish=, tolerance=, max_iterations=, fixed_steps=, phi=, shrink=, wiring=, progress=)
        Wiring(actuator_of_row, sensor_of_column, actuator_names, sensor_names)
        Wiring.named(actuators, sensors)
        Wiring.entrywise(shape)
        Wiring.groups(structure)
        Wiring.total(structure)
        Wiring.links(K)
        Wiring.count(K, structure)
        Estimate(estimator, steps, cost_interval, radius_interval, confidence=, warnings=)
        FrontierPoint(count, cost)
        Network(nodes, edges, weights, state_nodes, input_nodes)
        Polished(evaluation, status, stationarity)
        Polished.gain
        Polished.cost
    """,
    "sparsegain.model_based": """
        ExactOracle(system)
        ExactOracle.stabilizing_gain()
        ExactOracle.cost(K)
        ExactOracle.evaluate(K, *, pattern=, tolerance=)
        ExactOracle.cost_matrix(K)
        ExactOracle.radius(K)
        cost(system, K)
        cost_matrix(system, K)
        expected_stage_costs(system, K, steps)
        gradient(system, K)
        mean_square_radius(system, K=)
        noise_blind_gain(system)
        noise_margin(system, K)
        optimal_gain(system)
        state_covariance(system, K)
    """,
    "sparsegain.envs": """
        BUILTIN_NAMES
        NoisyNetworkEnv(system=, *, horizon=, render_mode=, **)
        NoisyNetworkEnv.system
        NoisyNetworkEnv.horizon
        NoisyNetworkEnv.reset(*, seed=, options=)
        NoisyNetworkEnv.step(action)
        NoisyNetworkEnv.render()
        NoisyNetworkVectorEnv(num_envs=, system=, *, horizon=, autoreset_mode=, render_mode=, **)
        NoisyNetworkVectorEnv.system
        NoisyNetworkVectorEnv.horizon
        NoisyNetworkVectorEnv.reset(*, seed=, options=)
        NoisyNetworkVectorEnv.step(actions)
        NoisyNetworkVectorEnv.render()
        NoisyNetworkVectorEnv.call(name, *, **)
        allowed_links(system, hops_or_path)
        load_gain(path)
        load_system(source, *, dt=, discrete=, dynamics=, inertia=, damping=, ground=, actuated=, noise=, edge_noise=, actuator_noise=, open_loop_radius=, noise_seed=, weight=, unweighted=, header=, decimal=, encoding=, max_states=)
        save_gain(path, K)
    """,
    "sparsegain.agents": """
        GradientTrial(estimator, steps, seed, relative_error, cosine, steps_used, failure=)
        ModelBasedAgent(system)
        ModelBasedAgent.oracle()
        ModelBasedAgent.design(keep=, max_loss=, structure=, allow=, progress=, *, effort=)
        ModelBasedAgent.sweep(regularizer, gammas=, **)
        ModelBasedAgent.gradient(K)
        ModelBasedAgent.predict(observation, state=, episode_start=, deterministic=)
        ModelFreeAgent(env, steps=, estimator=, seed=, *, Q=, R=, N=, initial_covariance=, A_noise=, B_noise=, points=, wiring=, jobs=, scheduler=, progress=)
        ModelFreeAgent.from_transitions(states, actions, next_states, rewards=, *, initial_states=, terminated=, **)
        ModelFreeAgent.from_log(path, **)
        ModelFreeAgent.steps_used
        ModelFreeAgent.estimator
        ModelFreeAgent.reason
        ModelFreeAgent.model
        ModelFreeAgent.optimal_cost
        ModelFreeAgent.oracle(share=)
        ModelFreeAgent.design(keep=, max_loss=, structure=, allow=, progress=, *, effort=, share=)
        ModelFreeAgent.sweep(regularizer, gammas=, *, share=, **)
        ModelFreeAgent.gradient(K, *, share=, check=)
        ModelFreeAgent.predict(observation, state=, episode_start=, deterministic=)
        compare_gradients(system, K, steps=, estimators=, seeds=, *, seed=, jobs=, scheduler=, progress=)
    """,
    "sparsegain.agents.sb3": """
        LinearPolicy(observation_space, action_space, lr_schedule, net_arch=, **)
        SparsityCallback(regularizer=, strength=)
        VecEnvAdapter(envs)
        VecEnvAdapter.reset()
        VecEnvAdapter.step_async(actions)
        VecEnvAdapter.step_wait()
        VecEnvAdapter.close()
        VecEnvAdapter.get_images()
        VecEnvAdapter.get_attr(attr_name, indices=)
        VecEnvAdapter.set_attr(attr_name, value, indices=)
        VecEnvAdapter.env_method(method_name, *, indices=, **)
        VecEnvAdapter.env_is_wrapped(wrapper_class, indices=)
        read_gain(model, *, normalizer=, at=)
    """,
    "sparsegain.regularizers": """
        L1(weights=)
        L1.value(K)
        L1.subgradient(K)
        L1.prox(K, step)
        L1.reweighted(K)
        REGULARIZERS
        GroupLasso(groups=, weights=)
        GroupLasso.subgradient(K)
        GroupLasso.prox(K, step)
        GroupLasso.value(K)
        GroupLasso.stiffness(K, phi)
        GroupLasso.reweighted(K)
        MaxNorm(groups=, weights=)
        MaxNorm.subgradient(K)
        MaxNorm.prox(K, step)
        MaxNorm.value(K)
        MaxNorm.stiffness(K, phi)
        MaxNorm.reweighted(K)
        Regularizer
        Regularizer.value(K)
        Regularizer.subgradient(K)
        Regularizer.prox(K, step)
        Regularizer.huber(K, phi)
        Regularizer.huber_gradient(K, phi)
        Regularizer.stiffness(K, phi)
        Regularizer.reweighted(K)
        SparseGroupLasso(groups=, mu=)
        WeightedSum(terms, weights=)
        WeightedSum.value(K)
        WeightedSum.subgradient(K)
        WeightedSum.prox(K, step)
        WeightedSum.huber(K, phi)
        WeightedSum.huber_gradient(K, phi)
        WeightedSum.stiffness(K, phi)
        WeightedSum.reweighted(K)
        get_regularizer(regularizer, *, mu=)
    """,
    "sparsegain.optimizers": """
        METHODS
        FixedSteps(step=, decay=, patience=, gradient_threshold=)
        FixedSteps.scheduled(growth)
        FixedSteps.iterates(method, point)
        History(cost, objective, stationarity, seconds)
        Run(evaluation, gamma, objective, stationarity, status, evaluations, history)
        Run.gain
        Run.cost
        Run.iterations
        Run.converged
        Thresholded(gain, cost)
        Thresholded.stable
        descend(oracle, start=, *, method=, tolerance=, max_iterations=, fixed_steps=)
        hard_threshold(oracle, threshold=, *, keep=, structure=, gain=, wiring=)
        minimize(oracle, regularizer, gamma, *, method=, start=, tolerance=, max_iterations=, fixed_steps=, phi=, shrink=)
    """,
    "sparsegain.sweeps": """
        SweepPoint(gamma, gain, cost, objective, sparsity, links, actuators, sensors, iterations, seconds, status, stationarity, history, estimate=)
    """,
    "sparsegain.scripts.figures": """
        plot_cost_over_time(system, K=, ax=, *, steps=, baselines=)
        plot_frontier(design, ax=)
        plot_network(system, K, ax=)
        plot_pattern(system, K, ax=)
    """,
    "sparsegain.errors": """
        SparsegainError
        InputError
        NotStabilizableError
        UnstableGainError
        InfeasibleError
        BudgetError(message, design=)
        TooLargeError
        NotEnoughDataError(message, steps_needed=)
        OutOfStepsError(message, steps_needed=)
        Interrupted(partial)
        SparsegainWarning
    """,
    "sparsegain.sparsity": """
        sparsity(K, structure=, threshold=)
    """,
    "sparsegain.agents.sb3.policy": """
        LinearPolicy(observation_space, action_space, lr_schedule, net_arch=, **)
    """,
}
SYSTEM_FLAGS = "--dt --discrete --dynamics --inertia --damping --ground --actuated --noise --edge-noise --actuator-noise --open-loop-radius --noise-seed --weight --unweighted --header --no-header --decimal --encoding --max-states"
FLAGS = {
    "benchmark coverage": "--system --steps --seeds --estimators --keep --max-loss --structure --allow --jobs --scheduler --out --json",
    "benchmark environment": "--system --copies --steps --repeats --out --json",
    "benchmark learning": "--only --seeds --data --jobs --scheduler --out --json",
    "benchmark learning-curves": "--systems --steps --learners --seeds --jobs --scheduler --out --json",
    "benchmark memory": "--systems --steps --estimator --out --json",
    "benchmark ppo": "--system --steps --seeds --strengths --jobs --scheduler --out --json",
    "benchmark published": "--points --data --out --json --jobs --scheduler",
    "benchmark recipe": "--points --within --step --max-iterations --data --out --json",
    "benchmark speed": "--only --sizes --baseline-sizes --seconds --data --out --json",
    "compare": f"--gain --steps --estimators --seeds --seed --out --json --jobs --scheduler {SYSTEM_FLAGS}",
    "design": f"--keep --max-loss --structure --allow --dense --save-gain --out --json --jobs --scheduler {SYSTEM_FLAGS}",
    "evaluate": f"--gain --out --json {SYSTEM_FLAGS}",
    "reproduce": "--data --out --json --jobs --scheduler",
    "sweep": f"--regularizer --method --gammas --points --direction --start --polish --reweight --mu --tolerance --max-iterations --fixed-step --phi --shrink --out --json {SYSTEM_FLAGS}",
    "train": f"--steps --estimator --seed --keep --max-loss --structure --allow --regularizer --gamma --method --one-point --start --additive-noise --save-gain --out --json --jobs --scheduler {SYSTEM_FLAGS}",
}
SYSTEM_FIELDS = (
    "A B Q R N initial_covariance state_noise input_noise state_names input_names network notes"
)

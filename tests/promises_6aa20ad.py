"""What release 0.2.0 (6aa20ad) offered, in the notation of test_promises.py. Nothing is removed."""
# ruff: noqa: E501

# The reference pages, and every path that the manual or a docstring's example imports.
NAMES = {
    "sparsegain": """
        Accuracy(standard_error, cost_exact, stability, optimum, warnings=, nearest=)
        BaseOracle
        BaseOracle.sampled
        BaseOracle.wiring
        BaseOracle.effort
        BaseOracle.packing
        BaseOracle.starting_gain()
        BaseOracle.stabilizing_gain()
        BaseOracle.radius(K)
        Budget(wiring, *, keep=, max_loss=, structure=, allow=, max_actuators=, max_sensors=, links_per_actuator=, prices=, max_price=)
        Budget.unlimited
        Budget.limits
        Budget.most(structure)
        Budget.allows(rows, columns)
        Budget.allowed
        Budget.usage(K)
        Budget.exceeded(K)
        Budget.breaches(K)
        Budget.admits(K)
        Design(gain, cost, optimal_cost, radius, status, wiring, structure=, frontier=, estimate=, lower_bound=, proven=, frontier_bounds=, operating_point=, column_names=, accuracy=, prices=, optimal_status=)
        Design.price
        Design.loss
        Design.links
        Design.actuators
        Design.sensors
        Effort(start_target=, start_steps=, polish_target=, polish_steps=, stationary=, tightest=, cost_noise=, backtracks=, rise=, share=, free=, round_target=, round_steps=, settle_steps=, grain=, regrow_up_to=, swap_evaluations=, swap_share=, swap_steps=, random_swaps=, warm_ups=)
        Estimate(estimator, steps, cost_interval, radius_interval, confidence=, warnings=)
        Evaluation(gain, cost, gradient, R_K, Sigma_K, own_curvature=)
        Evaluation.unstable(gain)
        Evaluation.with_curvature(gain, cost, gradient, own)
        Evaluation.stable
        Evaluation.curvature()
        FrontierPoint(count, cost)
        Network(nodes, edges, weights, state_nodes, input_nodes)
        OperatingPoint(x0, u0)
        Oracle
        Oracle.shape
        Oracle.sampled
        Oracle.starting_gain()
        Oracle.stabilizing_gain()
        Oracle.cost(K)
        Oracle.evaluate(K, *, pattern=, tolerance=)
        Oracle.radius(K)
        Polished(evaluation, status, stationarity)
        Polished.gain
        Polished.cost
        Prices(links=, actuators=, sensors=)
        RankOneNoise(left, right, variance)
        RankOneNoise.directions()
        RankOneNoise.sizes()
        RankOneNoise.entry_variances()
        RankOneNoise.adjoint(P)
        RankOneNoise.act(draws, vectors)
        RankOneNoise.times(K)
        RankOneNoise.transposed()
        RankOneNoise.rescaled(rows, columns)
        RankOneNoise.total_variance()
        RankOneNoise.standardized()
        RankOneNoise.forward(X)
        RankOneNoise.with_variance(variance)
        RankOneNoise.scaled(factor)
        RankOneNoise.astype(dtype)
        SparseSystem(network, *, dt=, sampling=, inertia=, damping=, Q=, R=, initial_covariance=, edge_variance=, actuator_variance=, state_names=, input_names=, notes=)
        SparseSystem.states
        SparseSystem.inputs
        SparseSystem.wiring
        SparseSystem.continuous
        SparseSystem.sampled(tolerance)
        SparseSystem.step(states, actions, edge_draws=, actuator_draws=)
        SparseSystem.as_gain(K)
        SparseSystem.replace(**)
        SparseSystem.save(path)
        SparseSystem.load(path)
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
        SweepPoint(gamma, gain, cost, objective, sparsity, links, actuators, sensors, iterations, seconds, status, stationarity, history, estimate=)
        System(A, B, Q=, R=, N=, initial_covariance=, *, A_noise=, A_variance=, B_noise=, B_variance=, noise_correlation=, C=, state_names=, input_names=, output_names=, network=, notes=)
        System.C
        System.output_names
        System.correlation
        System.states
        System.inputs
        System.outputs
        System.A_noise
        System.A_variance
        System.B_noise
        System.B_variance
        System.correlated
        System.noise_correlation
        System.noise
        System.wiring
        System.output_wiring
        System.as_gain(K)
        System.correlate(draws)
        System.replace(**)
        System.save(path)
        System.load(path, *, max_states=)
        Wiring(actuator_of_row, sensor_of_column, actuator_names, sensor_names)
        Wiring.named(actuators, sensors)
        Wiring.entrywise(shape)
        Wiring.shape
        Wiring.numbers(rows, columns, structure)
        Wiring.groups(structure)
        Wiring.partition(structure)
        Wiring.total(structure)
        Wiring.used(K, structure)
        Wiring.count(K, structure)
        Wiring.links(K)
        Wiring.strengths(K)
        meet_budget(oracle, *, keep=, max_loss=, structure=, allow=, max_actuators=, max_sensors=, links_per_actuator=, prices=, max_price=, wiring=, effort=, progress=)
        minimize(oracle, regularizer, gamma, *, method=, start=, tolerance=, max_iterations=, fixed_steps=, phi=, shrink=, progress=)
        polish(oracle, K, pattern=)
        sweep(oracle, regularizer, gammas=, *, method=, direction=, points=, start=, reweight=, polish=, tolerance=, max_iterations=, fixed_steps=, phi=, shrink=, wiring=, progress=)
    """,
    "sparsegain.model_based": """
        Assessment(cost, standard_error, cost_exact, stable, stability, warnings=)
        ExactOracle(system)
        ExactOracle.wiring
        ExactOracle.optimal_gain()
        ExactOracle.starting_gain()
        ExactOracle.cost(K)
        ExactOracle.evaluate(K, *, pattern=, tolerance=)
        ExactOracle.cost_matrix(K)
        ExactOracle.radius(K)
        ExactOracle.sampled
        ExactOracle.effort
        ExactOracle.packing
        ExactOracle.stabilizing_gain()
        Failure(actuator, sensor, cost, stable, exact)
        Failures(cost, links, actuators, notes=)
        Failures.exact
        OutputFeedbackOracle(system, *, starts=, seed=)
        OutputFeedbackOracle.optimal_gain()
        OutputFeedbackOracle.starting_gain()
        OutputFeedbackOracle.state_gain(K)
        OutputFeedbackOracle.cost(K)
        OutputFeedbackOracle.evaluate(K, *, pattern=, tolerance=)
        OutputFeedbackOracle.radius(K)
        OutputFeedbackOracle.sampled
        OutputFeedbackOracle.wiring
        OutputFeedbackOracle.effort
        OutputFeedbackOracle.packing
        OutputFeedbackOracle.stabilizing_gain()
        SparseAnalysis(system)
        SparseAnalysis.assess(K, *, exact=, error=, jobs=, scheduler=, progress=)
        SparseAnalysis.cost(K, *, error=)
        SparseAnalysis.stage_costs(K, steps)
        SparseAnalysis.failure_rises(K)
        SparseOracle(system, packing, *, probes=, precision=)
        SparseOracle.starting_gain()
        SparseOracle.cost(K)
        SparseOracle.evaluate(K, *, pattern=, tolerance=)
        SparseOracle.sampled
        SparseOracle.wiring
        SparseOracle.effort
        SparseOracle.packing
        SparseOracle.stabilizing_gain()
        SparseOracle.radius(K)
        assess(system, K, **)
        bound_design(oracle, budget, found, *, effort=)
        candidate_links(system, nearest, allow=)
        certify(system, design, *, jobs=, scheduler=, progress=)
        cost(system, K)
        cost_matrix(system, K)
        design_sparse(system, *, effort=, progress=, **)
        expected_stage_costs(system, K, steps)
        gradient(system, K)
        mean_square_radius(system, K=)
        noise_blind_gain(system)
        noise_margin(system, K)
        optimal_gain(system)
        rank_failures(system, K, feedback=, effort=)
        state_covariance(system, K)
    """,
    "sparsegain.envs": """
        BUILTIN_NAMES
        NoisyNetworkEnv(system=, *, horizon=, render_mode=, **)
        NoisyNetworkEnv.metadata
        NoisyNetworkEnv.reset(*, seed=, options=)
        NoisyNetworkEnv.step(action)
        NoisyNetworkEnv.render()
        NoisyNetworkEnv.system
        NoisyNetworkEnv.horizon
        NoisyNetworkEnv.spec
        NoisyNetworkVectorEnv(num_envs=, system=, *, horizon=, autoreset_mode=, render_mode=, **)
        NoisyNetworkVectorEnv.metadata
        NoisyNetworkVectorEnv.reset(*, seed=, options=)
        NoisyNetworkVectorEnv.step(actions)
        NoisyNetworkVectorEnv.render()
        NoisyNetworkVectorEnv.call(name, *, **)
        NoisyNetworkVectorEnv.system
        NoisyNetworkVectorEnv.horizon
        NoisyNetworkVectorEnv.spec
        allowed_links(system, hops_or_path)
        load_gain(path, shape=)
        load_system(source, *, dt=, discrete=, sampling=, dynamics=, inertia=, damping=, ground=, actuated=, Q=, R=, nodes=, edges=, noise=, edge_noise=, edge_noise_on_inputs=, actuator_noise=, open_loop_radius=, noise_seed=, columns=, weight=, unweighted=, header=, decimal=, encoding=, solver=, max_states=)
        save_gain(path, K)
    """,
    "sparsegain.agents": """
        DescentTrial(estimator, seed, gamma, objectives, gain=, objective=, links=, overlap=, failure=)
        GradientErrors(estimator, steps, failures, relative_error, cosine, seconds, mean_squared_error, squared_bias, variance, biased)
        GradientTrial(estimator, steps, seed, relative_error, cosine, steps_used, failure=, seconds=, gradient=)
        ModelBasedAgent(system, *, feedback=, certify=, jobs=, scheduler=)
        ModelBasedAgent.oracle()
        ModelBasedAgent.predict(observation, state=, episode_start=, deterministic=)
        ModelBasedAgent.gain
        ModelBasedAgent.wiring
        ModelBasedAgent.design(keep=, max_loss=, structure=, allow=, progress=, *, max_actuators=, max_sensors=, links_per_actuator=, prices=, max_price=, effort=)
        ModelBasedAgent.sweep(regularizer, gammas=, **)
        ModelBasedAgent.gradient(K)
        ModelFreeAgent(env, steps=, estimator=, seed=, *, Q=, R=, N=, initial_covariance=, A_noise=, B_noise=, history=, max_resets=, set_point=, state_names=, input_names=, points=, wiring=, jobs=, scheduler=, progress=)
        ModelFreeAgent.from_transitions(states, actions, next_states, rewards=, *, initial_states=, terminated=, **)
        ModelFreeAgent.from_trajectory(observations, actions, rewards=, **)
        ModelFreeAgent.from_log(path, **)
        ModelFreeAgent.save(path)
        ModelFreeAgent.load(path)
        ModelFreeAgent.first_steps(steps)
        ModelFreeAgent.steps_used
        ModelFreeAgent.estimator
        ModelFreeAgent.reason
        ModelFreeAgent.model
        ModelFreeAgent.operating_point
        ModelFreeAgent.optimal_cost
        ModelFreeAgent.iterates
        ModelFreeAgent.oracle(share=)
        ModelFreeAgent.design(keep=, max_loss=, structure=, allow=, progress=, *, max_actuators=, max_sensors=, links_per_actuator=, prices=, max_price=, effort=, share=)
        ModelFreeAgent.assess(K)
        ModelFreeAgent.diagnose()
        ModelFreeAgent.sweep(regularizer, gammas=, *, share=, **)
        ModelFreeAgent.gradient(K, *, share=, check=)
        ModelFreeAgent.predict(observation, state=, episode_start=, deterministic=)
        ModelFreeAgent.gain
        ModelFreeAgent.wiring
        compare_descents(system, K, steps=, estimators=, seeds=, *, regularizer=, gamma=, iterations=, seed=, jobs=, scheduler=, progress=)
        compare_gradients(system, K, steps=, estimators=, seeds=, *, seed=, jobs=, scheduler=, progress=)
        leading_estimators(trials)
        summarize_errors(trials, exact)
    """,
    "sparsegain.agents.sb3": """
        LinearPolicy(observation_space, action_space, lr_schedule, net_arch=, **)
        LinearSACPolicy(observation_space, action_space, lr_schedule, net_arch=, **)
        LinearSACPolicy.make_actor(features_extractor=)
        SB3Agent(env, steps=, algorithm=, seed=, *, wiring=, progress=)
        SB3Agent.reason
        SB3Agent.model
        SB3Agent.steps_used
        SB3Agent.iterates
        SB3Agent.oracle()
        SB3Agent.design(keep=, max_loss=, structure=, allow=, progress=, *, effort=, **)
        SB3Agent.sweep(regularizer, gammas=, **)
        SB3Agent.assess(K)
        SB3Agent.save(path)
        SB3Agent.gain
        SB3Agent.wiring
        SB3Agent.gradient(K)
        SB3Agent.predict(observation, state=, episode_start=, deterministic=)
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
        read_gain(model, *, normalizer=, at=, env=)
    """,
    "sparsegain.regularizers": """
        L1(weights=)
        L1.takes_step_arrays
        L1.value(K)
        L1.subgradient(K)
        L1.prox(K, step)
        L1.reweighted(K)
        L1.structure
        L1.huber(K, phi)
        L1.huber_gradient(K, phi)
        L1.stiffness(K, phi)
        REGULARIZERS
        GroupLasso(groups=, weights=)
        GroupLasso.subgradient(K)
        GroupLasso.prox(K, step)
        GroupLasso.takes_step_arrays
        GroupLasso.value(K)
        GroupLasso.stiffness(K, phi)
        GroupLasso.reweighted(K)
        GroupLasso.structure
        GroupLasso.huber(K, phi)
        GroupLasso.huber_gradient(K, phi)
        MaxNorm(groups=, weights=)
        MaxNorm.subgradient(K)
        MaxNorm.prox(K, step)
        MaxNorm.takes_step_arrays
        MaxNorm.value(K)
        MaxNorm.stiffness(K, phi)
        MaxNorm.reweighted(K)
        MaxNorm.structure
        MaxNorm.huber(K, phi)
        MaxNorm.huber_gradient(K, phi)
        Regularizer
        Regularizer.structure
        Regularizer.takes_step_arrays
        Regularizer.value(K)
        Regularizer.subgradient(K)
        Regularizer.prox(K, step)
        Regularizer.huber(K, phi)
        Regularizer.huber_gradient(K, phi)
        Regularizer.stiffness(K, phi)
        Regularizer.reweighted(K)
        SparseGroupLasso(groups=, mu=)
        SparseGroupLasso.value(K)
        SparseGroupLasso.subgradient(K)
        SparseGroupLasso.prox(K, step)
        SparseGroupLasso.huber(K, phi)
        SparseGroupLasso.huber_gradient(K, phi)
        SparseGroupLasso.stiffness(K, phi)
        SparseGroupLasso.reweighted(K)
        SparseGroupLasso.structure
        SparseGroupLasso.takes_step_arrays
        WeightedSum(terms, weights=)
        WeightedSum.value(K)
        WeightedSum.subgradient(K)
        WeightedSum.prox(K, step)
        WeightedSum.huber(K, phi)
        WeightedSum.huber_gradient(K, phi)
        WeightedSum.stiffness(K, phi)
        WeightedSum.reweighted(K)
        WeightedSum.structure
        WeightedSum.takes_step_arrays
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
        minimize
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
    "sparsegain.model_based.failures": """
        rank_failures
    """,
    "sparsegain.prices": """
        Prices
    """,
    "sparsegain.envs.readers.tables": """
        read_log(path, states, inputs, *, time=, decimal=, encoding=)
        read_named_table(path, names, columns, *, kind=, ends=, aliases=, ignored=, options=)
        read_prices(path, wiring, *, decimal=, encoding=)
    """,
    "sparsegain.wiring": """
        Wiring
    """,
    "sparsegain.effort": """
        Effort
    """,
    "sparsegain.sparsity": """
        sparsity(K, structure=, threshold=)
    """,
    "sparsegain.budget": """
        Budget
    """,
    "sparsegain.plant.sparse_system": """
        SparseSystem
    """,
    "sparsegain.model_based.bounds": """
        bound_design
    """,
    "sparsegain.model_based.sparse": """
        candidate_links
        design_sparse
        certify
        SparseOracle
        assess
        SparseAnalysis
    """,
    "sparsegain.envs.loading": """
        exact_counterpart(source, **)
    """,
    "sparsegain.agents.sb3.policy": """
        LinearPolicy
        LinearSACPolicy
    """,
}
FLAGS = {
    "benchmark bounds": """
        --problems --choices --max-states --data --out --json
    """,
    "benchmark coverage": """
        --system --steps --seeds --estimators --sensor-noise --keep --max-loss --structure --allow
        --max-actuators --max-sensors --links-per-actuator --prices --max-price --jobs --scheduler
        --out --json
    """,
    "benchmark environment": """
        --system --copies --steps --repeats --out --json
    """,
    "benchmark identification": """
        --only --methods --steps --seeds --jobs --scheduler --out --json
    """,
    "benchmark learning": """
        --only --seeds --data --jobs --scheduler --out --json
    """,
    "benchmark learning-curves": """
        --systems --steps --learners --seeds --jobs --scheduler --out --json
    """,
    "benchmark memory": """
        --systems --steps --estimator --log-rows --out --json
    """,
    "benchmark ppo": """
        --system --steps --seeds --strengths --keep --algorithm --jobs --scheduler --out --json
    """,
    "benchmark published": """
        --points --data --out --json --jobs --scheduler
    """,
    "benchmark recipe": """
        --points --within --step --max-iterations --data --out --json
    """,
    "benchmark scale": """
        --only --sizes --exact-up-to --unit-size --data --out --json
    """,
    "benchmark speed": """
        --only --sizes --baseline-sizes --small-sizes --seconds --data --out --json
    """,
    "compare": """
        --gain --steps --estimators --seeds --seed --regularizer --gamma --out --json --jobs
        --scheduler --Q --R --dt --discrete --sampling --dynamics --inertia --damping --ground
        --actuated --nodes --edges --noise --edge-noise --edge-noise-on-inputs --actuator-noise
        --open-loop-radius --noise-seed --columns --weight --unweighted --header --no-header
        --decimal --encoding --solver --max-states
    """,
    "design": """
        --keep --max-loss --structure --allow --max-actuators --max-sensors --links-per-actuator
        --prices --max-price --dense --feedback --certify --save-gain --out --json --jobs
        --scheduler --Q --R --dt --discrete --sampling --dynamics --inertia --damping --ground
        --actuated --nodes --edges --noise --edge-noise --edge-noise-on-inputs --actuator-noise
        --open-loop-radius --noise-seed --columns --weight --unweighted --header --no-header
        --decimal --encoding --solver --max-states
    """,
    "evaluate": """
        --gain --feedback --certify --out --json --jobs --scheduler --Q --R --dt --discrete
        --sampling --dynamics --inertia --damping --ground --actuated --nodes --edges --noise
        --edge-noise --edge-noise-on-inputs --actuator-noise --open-loop-radius --noise-seed
        --columns --weight --unweighted --header --no-header --decimal --encoding --solver
        --max-states
    """,
    "reproduce": """
        --data --out --json --jobs --scheduler
    """,
    "sweep": """
        --regularizer --method --gammas --points --direction --start --polish --reweight --mu
        --tolerance --max-iterations --fixed-step --phi --shrink --out --json --Q --R --dt
        --discrete --sampling --dynamics --inertia --damping --ground --actuated --nodes --edges
        --noise --edge-noise --edge-noise-on-inputs --actuator-noise --open-loop-radius
        --noise-seed --columns --weight --unweighted --header --no-header --decimal --encoding
        --solver --max-states
    """,
    "train": """
        --log --env --states --inputs --time --env-option --history --set-point
        --initial-covariance --steps --max-resets --estimator --algorithm --seed --keep --max-loss
        --structure --allow --max-actuators --max-sensors --links-per-actuator --prices
        --max-price --regularizer --gamma --method --one-point --start --additive-noise
        --save-gain --out --json --jobs --scheduler --Q --R --dt --discrete --sampling --dynamics
        --inertia --damping --ground --actuated --nodes --edges --noise --edge-noise
        --edge-noise-on-inputs --actuator-noise --open-loop-radius --noise-seed --columns --weight
        --unweighted --header --no-header --decimal --encoding --solver --max-states
    """,
}
# The attributes of a system, by solver.
SYSTEM_FIELDS = {
    "dense": """
        A B Q R N initial_covariance state_noise input_noise correlation C output_names
        state_names input_names network notes
    """,
    "sparse": """
        network dt sampling inertia damping Q R initial_covariance edge_variance actuator_variance
        notes state_names input_names
    """,
}
# The keys of summary.json. In a.b, b is a key of a, or of each item of a.
SUMMARIES = {
    "design two-state --keep 1": """
        format command states inputs cost optimal_cost loss links actuators sensors stable radius
        noise_margin convention notes critical_links critical_actuators structure status price
        lower_bound proven system keep max_loss budget_met seconds seed settings settings.Q
        settings.R settings.actuated settings.actuator_noise settings.allow settings.certify
        settings.columns settings.damping settings.decimal settings.dense settings.discrete
        settings.dt settings.dynamics settings.edge_noise settings.edge_noise_on_inputs
        settings.edges settings.encoding settings.feedback settings.gain_formats settings.ground
        settings.header settings.inertia settings.jobs settings.keep settings.links_per_actuator
        settings.max_actuators settings.max_loss settings.max_price settings.max_sensors
        settings.max_states settings.nodes settings.noise settings.noise_seed
        settings.open_loop_radius settings.prices settings.sampling settings.scheduler
        settings.solver settings.sources settings.structure settings.unweighted settings.weight
    """,
    "evaluate stored/output/system.npz --feedback output --gain stored/output/gain.npy": """
        format command states inputs cost optimal_cost loss links actuators sensors stable radius
        noise_margin convention notes outputs state_feedback_cost critical_links
        critical_actuators seconds seed settings settings.Q settings.R settings.actuated
        settings.actuator_noise settings.certify settings.columns settings.damping
        settings.decimal settings.discrete settings.dt settings.dynamics settings.edge_noise
        settings.edge_noise_on_inputs settings.edges settings.encoding settings.feedback
        settings.gain settings.ground settings.header settings.inertia settings.jobs
        settings.max_states settings.nodes settings.noise settings.noise_seed
        settings.open_loop_radius settings.sampling settings.scheduler settings.solver
        settings.source settings.unweighted settings.weight
    """,
    "evaluate stored/sparse/system.npz --gain stored/sparse/gain.npy": """
        format command states inputs cost optimal_cost loss links actuators sensors stable radius
        noise_margin convention notes solver cost_standard_error cost_exact stability
        loss_reference warnings critical_links critical_actuators seconds seed settings settings.Q
        settings.R settings.actuated settings.actuator_noise settings.certify settings.columns
        settings.damping settings.decimal settings.discrete settings.dt settings.dynamics
        settings.edge_noise settings.edge_noise_on_inputs settings.edges settings.encoding
        settings.feedback settings.gain settings.ground settings.header settings.inertia
        settings.jobs settings.max_states settings.nodes settings.noise settings.noise_seed
        settings.open_loop_radius settings.sampling settings.scheduler settings.solver
        settings.source settings.unweighted settings.weight
    """,
    "sweep two-state --points 2": """
        format command states inputs gamma cost optimal_cost loss links actuators sensors stable
        radius noise_margin converged system regularizer mu start points method direction polish
        reweight tolerance max_iterations phi shrink fixed_step gammas unfinished sweep
        sweep.gamma sweep.cost sweep.objective sweep.sparsity sweep.links sweep.iterations
        sweep.seconds sweep.actuators sweep.sensors sweep.stationarity sweep.status convention
        notes seconds seed settings settings.Q settings.R settings.actuated
        settings.actuator_noise settings.columns settings.damping settings.decimal
        settings.direction settings.discrete settings.dt settings.dynamics settings.edge_noise
        settings.edge_noise_on_inputs settings.edges settings.encoding settings.fixed_step
        settings.gammas settings.ground settings.header settings.inertia settings.max_iterations
        settings.max_states settings.method settings.mu settings.nodes settings.noise
        settings.noise_seed settings.open_loop_radius settings.phi settings.points settings.polish
        settings.regularizer settings.reweight settings.sampling settings.shrink settings.solver
        settings.source settings.start settings.tolerance settings.unweighted settings.weight
    """,
    "train two-state --steps 2000 --keep 1": """
        format command states inputs cost optimal_cost loss links actuators sensors stable radius
        noise_margin convention notes critical_links critical_actuators structure status price
        lower_bound proven estimator steps_used estimated_cost cost_interval estimated_radius
        radius_interval confidence operating_point operating_point.x0 operating_point.u0
        column_names true_cost model_based_cost model_based_links algorithm estimator_reason
        estimates learning_curve learning_curve.steps learning_curve.cost system budget_met
        seconds warnings seed settings settings.Q settings.R settings.actuated
        settings.actuator_noise settings.additive_noise settings.algorithm settings.allow
        settings.columns settings.damping settings.decimal settings.discrete settings.dt
        settings.dynamics settings.edge_noise settings.edge_noise_on_inputs settings.edges
        settings.encoding settings.env settings.env_options settings.estimator
        settings.gain_formats settings.gamma settings.ground settings.header settings.history
        settings.inertia settings.initial_covariance settings.inputs settings.jobs settings.keep
        settings.links_per_actuator settings.log settings.max_actuators settings.max_loss
        settings.max_price settings.max_resets settings.max_sensors settings.max_states
        settings.method settings.nodes settings.noise settings.noise_seed settings.one_point
        settings.open_loop_radius settings.prices settings.regularizer settings.sampling
        settings.scheduler settings.seed settings.set_point settings.solver settings.source
        settings.start settings.states settings.steps settings.structure settings.time
        settings.unweighted settings.weight
    """,
    "compare two-state --steps 1000 --seeds 1 --estimators identified": """
        format command states inputs cost optimal_cost loss links actuators sensors stable radius
        noise_margin convention notes system gain medians medians.estimator medians.steps
        medians.failures medians.relative_error medians.cosine medians.seconds
        medians.mean_squared_error medians.squared_bias medians.variance medians.biased winner
        leaders regularizer gamma descents descents.estimator descents.failures descents.objective
        descents.links descents.overlap seconds seed settings settings.Q settings.R
        settings.actuated settings.actuator_noise settings.columns settings.damping
        settings.decimal settings.discrete settings.dt settings.dynamics settings.edge_noise
        settings.edge_noise_on_inputs settings.edges settings.encoding settings.estimators
        settings.gain settings.gamma settings.ground settings.header settings.inertia
        settings.jobs settings.max_states settings.nodes settings.noise settings.noise_seed
        settings.open_loop_radius settings.regularizer settings.sampling settings.scheduler
        settings.seed settings.seeds settings.solver settings.source settings.steps
        settings.unweighted settings.weight
    """,
}

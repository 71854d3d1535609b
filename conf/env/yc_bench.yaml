source: environments.benchmarks.yc_bench.yc_bench_env

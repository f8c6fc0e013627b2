"""What `/metrics` reports, in Prometheus's format. Nothing here holds a prompt or an image."""

import jax
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 64, 128)
_PROBABILITIES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "rolebreak_requests",
            "Requests for the model, by status. 499 means that the client left.",
            ["status"],
            registry=registry,
        )
        self.queue = Gauge(
            "rolebreak_queue_requests", "Requests that are waiting or running.", registry=registry
        )
        self.first_token = Histogram(
            "rolebreak_first_token_seconds",
            "From a request's arrival to its first token.",
            buckets=_SECONDS,
            registry=registry,
        )
        self.tokens = Counter("rolebreak_tokens", "Tokens that were written.", registry=registry)
        self.scores = Histogram(
            "rolebreak_span_probability",
            "The spans' probabilities of hallucination. A change shows drift in the inputs.",
            ["unit"],
            buckets=_PROBABILITIES,
            registry=registry,
        )
        self.compilations = Counter(
            "rolebreak_compilations",
            "Programs that were compiled after the warm-up. Each one stalled every client.",
            registry=registry,
        )

    def start_counting_compilations(self) -> None:
        jax.monitoring.register_event_duration_secs_listener(self._count_compilation)

    def stop_counting_compilations(self) -> None:
        jax.monitoring.unregister_event_duration_listener(self._count_compilation)

    def _count_compilation(self, event: str, duration_secs: float, **_: str | int) -> None:
        # Lowering comes first even when the compiled program is then found in the cache on disk.
        if event.endswith("jaxpr_to_mlir_module_duration"):
            self.compilations.inc()

permit (principal, action, resource);

@id("ceiling")
@reason("no loan may be over 100,000")
forbid (principal, action, resource)
when { context.parameters.amount > 100000 };

@id("agents")
@reason("an agent may offer 10,000 at most")
forbid (principal, action, resource)
when { principal.actor_type == "agent" && context.parameters.amount > 10000 };

@id("long-term")
@warn("the term is over five years")
forbid (principal, action, resource)
when { context.parameters.months > 60 };

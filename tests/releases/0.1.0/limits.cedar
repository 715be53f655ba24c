permit (principal in Role::"clerk", action, resource);

@id("large") @warn("large_amount")
forbid (principal, action, resource) when { context.parameters.amount > 100 };

@id("cap") @reason("over_limit")
forbid (principal, action, resource) when { context.parameters.amount > 1000 };

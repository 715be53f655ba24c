permit (principal, action, resource);

@id("large")
@warn("the loan is over 50,000")
forbid (principal, action, resource)
when { context.parameters.amount > 50000 };

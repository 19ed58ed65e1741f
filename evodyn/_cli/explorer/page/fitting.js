// Carrying sliders and the plot's range over to a model that has been edited or read again.

export const itemOf = (model, name) =>
  [...model.traits, ...model.params].find((one) => one.name === name);

export function within([low, high], value) {
  return (low ?? -Infinity) <= value && value <= (high ?? Infinity);
}

/** What the model itself says where a slider has moved, as text. */
function written(model, [name, entry]) {
  const item = itemOf(model, name);
  return JSON.stringify([item?.shape, item?.values[entry]]);
}

/** A view's controls, with the values that they were moved from. */
export function controlsOf({ changes, trait, span }, model) {
  const origins = changes.map((change) => written(model, change));
  const bounds = JSON.stringify(itemOf(model, trait)?.bounds);
  return { changes, trait, span, origins, bounds };
}

/** Whether the model has a place for this slider's value. */
export function accepts(model, [name, , value]) {
  const item = itemOf(model, name);
  return item !== undefined && (!item.bounds || within(item.bounds, value));
}

/** The controls that still apply. A slider stays, unless its own value was edited. */
export function fitted({ changes, trait, span, origins, bounds }, model) {
  const unedited = (change, at) => !origins || origins[at] === written(model, change);
  const moves = ([name, entry, value]) => value !== itemOf(model, name).values[entry];
  const plotted = model.traits.find(({ name }) => name === trait);
  const sameBounds = plotted && (!bounds || bounds === JSON.stringify(plotted.bounds));
  return {
    changes: changes.filter((one, at) => unedited(one, at) && accepts(model, one) && moves(one)),
    trait: (plotted ?? model.traits[0])?.name ?? null,
    span: sameBounds && span?.every((end) => within(plotted.bounds, end)) ? span : null,
  };
}

// Carrying sliders and the plot's range over to a model that has been edited or read again.

export const itemOf = (model, name) =>
  [...model.traits, ...model.params].find((one) => one.name === name);

/** The traits that are the entries of a vector. */
export const entriesOf = (model, name) => model.traits.filter(({ vector }) => vector?.name === name);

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
  const stays = (one, at) => unedited(one, at) && accepts(model, one);
  // Shares sum to 1, so those of one trait stay or go together.
  const traitOf = ([name]) => name.replace(/\[-?\d+\]$/, "");
  const broken = changes.filter((one, at) => !stays(one, at)).map(traitOf);
  const parted = (one) => itemOf(model, one[0]).vector?.simplex && broken.includes(traitOf(one));
  return {
    changes: changes.filter((one, at) => stays(one, at) && moves(one) && !parted(one)),
    trait: (plotted ?? model.traits[0])?.name ?? null,
    span: sameBounds && span?.every((end) => within(plotted.bounds, end)) ? span : null,
  };
}

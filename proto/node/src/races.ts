/**
 * Noticing that a call has lost a `Promise.race`, which JavaScript does not tell the loser.
 *
 * `Promise.race` passes the same two resolving functions to the `then` of each member. Once one
 * member has called either, the race ignores the others. `Promise.any` shares `resolve` in that way,
 * and `Promise.all` shares `reject`. An `await` does not call `then`, but it does read `constructor`.
 */

type Handler = ((value: unknown) => unknown) | null | undefined;

interface Listeners {
  awaits: number;
  /** The latest read of `constructor` may have come from `Promise.race`, and not from an `await`. */
  wasJustRead: boolean;
  thens: { resolvers: object[]; derived: Promise<unknown> }[];
  /** Called when it gets a listener, and when a race that it is in is decided. */
  onChange: () => void;
}

const listenersOf = new WeakMap<object, Listeners>();
const calledResolvers = new WeakSet<object>();
const watchersOf = new WeakMap<object, Set<() => void>>();

const WATCHED = Object.create(Promise.prototype, {
  constructor: { get: readConstructor },
  then: { value: then, writable: true },
}) as object;

/** Lets the promise be seen to win a race. With `onChange`, it can also be seen to lose one. */
export function watchRaces<T>(promise: Promise<T>, onChange?: () => void): Promise<T> {
  if (onChange) listenersOf.set(promise, { awaits: 0, wasJustRead: false, thens: [], onChange });
  return Object.setPrototypeOf(promise, WATCHED) as Promise<T>;
}

/** Whether the promise has listeners, and all of them lead to races that are already decided. */
export function hasLost(promise: Promise<unknown>): boolean {
  const listeners = listenersOf.get(promise);
  if (!listeners || listeners.awaits || !listeners.thens.length) return false;
  return listeners.thens.every(
    ({ resolvers, derived }) => resolvers.some((it) => calledResolvers.has(it)) || hasLost(derived),
  );
}

/** It has to return `Promise`, or `Promise.race` would wrap the promise in another. */
function readConstructor(this: object): PromiseConstructor {
  const listeners = listenersOf.get(this);
  if (listeners) {
    listeners.awaits++;
    listeners.wasJustRead = true;
    queueMicrotask(() => (listeners.wasJustRead = false));
    listeners.onChange();
  }
  return Promise;
}

function then(this: Promise<unknown>, ...handlers: Handler[]): Promise<unknown> {
  const listeners = listenersOf.get(this);
  const resolvers = handlers.filter(isResolver);
  const noting = handlers.map((handler) => (isResolver(handler) ? notingCall(handler) : handler));
  listenersOf.delete(this); // The built-in `then` reads `constructor` too.
  const derived = Promise.prototype.then.call(this, noting[0], noting[1]);
  if (listeners) {
    listenersOf.set(this, listeners);
    if (resolvers.length && listeners.wasJustRead) listeners.awaits--;
    listeners.wasJustRead = false;
    listeners.thens.push({ resolvers, derived });
    for (const resolver of resolvers) {
      watchersOf.set(resolver, (watchersOf.get(resolver) ?? new Set<() => void>()).add(listeners.onChange));
    }
    listeners.onChange();
  }
  return watchRaces(derived, listeners?.onChange);
}

function notingCall(resolver: (value: unknown) => unknown): Handler {
  return (value) => {
    if (!calledResolvers.has(resolver)) {
      calledResolvers.add(resolver);
      watchersOf.get(resolver)?.forEach((onChange) => onChange());
    }
    return resolver(value);
  };
}

/** The engine's resolving functions are native and have no name. */
function isResolver(handler: Handler): handler is (value: unknown) => unknown {
  return typeof handler === "function" && handler.name === "" && String(handler).endsWith("{ [native code] }");
}

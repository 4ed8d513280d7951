/** An emulated guest is many times slower than its host, so tests there wait longer and send less. */
export const IN_GUEST = Boolean(process.env.WEIR_GUEST);

/** How long to wait here for what may take this long on a real machine. */
export const patience = (time) => (IN_GUEST ? 6 * time : time);

/** The megabytes of a transfer that is meant to be long. */
export const BULK = IN_GUEST ? 5 : 100;

/** Each start of Weir costs a guest about ten seconds, so it runs only the cases in which the kernel's version may matter. */
export const unlessInGuest = (cases) => (IN_GUEST ? [] : cases);

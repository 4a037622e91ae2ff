/** A test holds this equal to the version in package.json, which a bundled agent cannot find at run time. */
export const VERSION = '0.2.0';

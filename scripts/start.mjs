// `npm start`: installs, builds and runs.
await import('./install.mjs');
console.log('Building...');
await import('./build.mjs');
await import('./launch.mjs');

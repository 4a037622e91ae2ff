// Greets as the helper of Plait 0.1 does.
import { helperSocketPath, listenForChannels } from '../../../src/host/linux/helper-channel.ts';

listenForChannels(helperSocketPath(), (channel) => channel.send({ version: 1 }));
console.log('ready');
